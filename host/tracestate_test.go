package host_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"google.golang.org/grpc/metadata"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/rpc"
)

func TestAPluginsRequestsContinueItsCallersTrace(t *testing.T) {
	const trace, span = "00-0af7651916cd43dd8448eb211c80319c-", "b7ad6b7169203331"
	fetched := make(chan http.Header, 1)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/fetch" { // the rest are exports of spans
			fetched <- r.Header
		}
	}))
	t.Cleanup(server.Close)
	var m wasmtest.Module
	fetch, request := m.Host("http_request"), abi.Marshal(&abi.HTTPRequest{Method: "GET", URL: server.URL + "/fetch"})
	m.Data(0, string(request))
	m.Callback(abi.Call, wasmtest.Call(fetch, 0, int32(len(request)), 0, 0), wasmtest.Drop, wasmtest.OK)
	n := start(t, host.Config{Trace: host.Trace{Endpoint: server.URL}})
	n.upload("p", m.Plugin(1))
	allow := client.Allow{HTTP: []string{server.Listener.Addr().String()}}
	n.pool("p", client.PoolSpec{Module: "p", Public: true, Allow: allow})
	service := rpc.NewMeshhostClient(n.dial())

	for way, call := range map[string]func(headers ...string){
		"HTTP": func(headers ...string) { testkit.Ask(t, "POST "+n.host.URL()+"/v1/pools/p/call/m", "", headers...) },
		"batch": func(headers ...string) {
			testkit.Ask(t, "POST "+n.host.URL()+"/v1/pools/p/batch", `{"calls":[{"method":"m"}]}`, headers...)
		},
		"gRPC": func(headers ...string) {
			ctx := metadata.AppendToOutgoingContext(t.Context(), headers...)
			_, err := service.Call(ctx, &rpc.CallRequest{Pool: "p", Method: "m"})
			testkit.Check(t, err)
		},
	} {
		for _, c := range []struct{ flags, state, want string }{
			{"-01", "a=1, b@c=2", "a=1,b@c=2"}, {"-00", "unsampled=1", "unsampled=1"}, {"-01", "MALFORMED", ""},
		} {
			call("traceparent", trace+span+c.flags, "tracestate", c.state)
			if len(fetched) == 0 {
				t.Fatalf("%s: the plugin made no request", way)
			}
			header := <-fetched
			parent := header.Get("Traceparent")
			continues := strings.HasPrefix(parent, trace) && !strings.Contains(parent, span) &&
				strings.HasSuffix(parent, c.flags)
			if !continues || header.Get("Tracestate") != c.want {
				t.Errorf("%s with %+v: the request has %v", way, c, header)
			}
		}
	}
}
