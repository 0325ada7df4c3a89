//go:build unix

package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"syscall"
	"testing"

	otlp "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// spanSink is a collector that keeps as text all that it is sent, by HTTP or gRPC.
type spanSink struct {
	otlp.UnimplementedTraceServiceServer
	mu       sync.Mutex
	received string
}

func (s *spanSink) add(parts ...any) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.received += fmt.Sprint(parts...)
	return s.received
}

func (s *spanSink) ServeHTTP(_ http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body) // a short one fails the test's comparison
	s.add(r.URL.Path, r.Header, string(body))
}

func (s *spanSink) Export(
	ctx context.Context, in *otlp.ExportTraceServiceRequest,
) (*otlp.ExportTraceServiceResponse, error) {
	headers, _ := metadata.FromIncomingContext(ctx)
	s.add(map[string][]string(headers), in) // MD itself prints few of them
	return &otlp.ExportTraceServiceResponse{}, nil
}

// traceOneCall runs a node for one call, and gives what the collector got and what the node logged.
// In settings, which are flags and variables, $HTTP and $GRPC stand for the collector.
func traceOneCall(t *testing.T, settings string) (exported, logged string) {
	sink := &spanSink{}
	byHTTP := httptest.NewServer(sink)
	defer byHTTP.Close()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	byGRPC := grpc.NewServer()
	otlp.RegisterTraceServiceServer(byGRPC, sink)
	go func() { _ = byGRPC.Serve(listener) }() // it ends with Stop
	defer byGRPC.Stop()

	cmd := testkit.Command(t.TempDir(), testkit.Binary, "serve", "--memory", "--token", "token")
	settings = strings.NewReplacer("$HTTP", byHTTP.URL, "$GRPC", listener.Addr().String()).Replace(settings)
	for setting := range strings.FieldsSeq(settings) {
		if strings.HasPrefix(setting, "--") {
			cmd.Args = append(cmd.Args, setting)
		} else {
			cmd.Env = append(cmd.Env, setting)
		}
	}
	node := testkit.Start(t, cmd)
	c, err := client.New(client.Options{URL: node.URL(), Token: "token"})
	testkit.Check(t, err)
	_, err = c.PutModule(t.Context(), "echo", wasmtest.Echo())
	testkit.Check(t, err)
	_, err = c.PutPool(t.Context(), "echo", client.PoolSpec{Module: "echo", Containers: 1})
	testkit.Check(t, err)
	_, err = c.Call(t.Context(), client.Call{Pool: "echo", Method: "m"})
	testkit.Check(t, err)
	testkit.Check(t, node.Signal(syscall.SIGTERM)) // which sends the spans that are left
	testkit.Check(t, node.Exit())
	return sink.add(), node.Output()
}

func TestOpenTelemetryVariables(t *testing.T) {
	const base = "OTEL_EXPORTER_OTLP_ENDPOINT=$HTTP "
	for name, c := range map[string]struct {
		settings         string
		exported, logged []string // with nothing under exported, nothing may arrive
	}{
		"the usual ones": {
			settings: base + "OTEL_SERVICE_NAME=shop OTEL_RESOURCE_ATTRIBUTES=region=north " +
				"OTEL_EXPORTER_OTLP_HEADERS=key=a%20b",
			exported: []string{"/v1/traces", "application/x-protobuf", "call echo", "shop", "north", "Key:[a b]"},
		},
		"JSON to an exact URL": {
			settings: "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=$HTTP/in OTEL_EXPORTER_OTLP_PROTOCOL=http/json",
			exported: []string{"/inmap[", "application/json", `"call echo"`, `{"stringValue":"meshhost"}`},
		},
		"gRPC": {
			settings: "OTEL_EXPORTER_OTLP_ENDPOINT=$GRPC OTEL_EXPORTER_OTLP_PROTOCOL=grpc " +
				"OTEL_EXPORTER_OTLP_INSECURE=true OTEL_EXPORTER_OTLP_HEADERS=key=value",
			exported: []string{"application/grpc", "call echo", "key:[value]"},
		},
		"disabled":     {settings: base + "OTEL_SDK_DISABLED=true"},
		"a sampler":    {settings: base + "OTEL_TRACES_SAMPLER=traceidratio OTEL_TRACES_SAMPLER_ARG=0"},
		"zero percent": {settings: "--trace-endpoint=$HTTP --trace-percent=0 OTEL_TRACES_SAMPLER=always_on"},
		"settings come first": {
			settings: "--trace-endpoint=$HTTP/own --trace-percent=100 OTEL_TRACES_SAMPLER=always_off " + base,
			exported: []string{"/own/v1/traces", "call echo"},
		},
		"what is not followed": {
			settings: base + "OTEL_PROPAGATORS=b3 OTEL_EXPORTER_OTLP_TIMEOUT=5s --move-pause=0",
			exported: []string{"call echo"},
			logged:   []string{"OTEL_PROPAGATORS has", "OTEL_EXPORTER_OTLP_TIMEOUT", "move_pause is 0"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			exported, logged := traceOneCall(t, c.settings)
			if c.exported == nil && exported != "" {
				t.Errorf("the collector got %q", exported)
			}
			for _, want := range c.exported {
				if !strings.Contains(exported, want) {
					t.Errorf("%s is not in %q", want, exported)
				}
			}
			for _, want := range c.logged {
				if !strings.Contains(logged, want) {
					t.Errorf("%s is not in the log:\n%s", want, logged)
				}
			}
		})
	}
}
