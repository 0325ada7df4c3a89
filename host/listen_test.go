package host_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	health "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// issue writes a new certificate as a Windows editor would, and gives what trusts it.
func issue(t *testing.T, files host.TLS) *tls.Config {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	testkit.Check(t, err)
	key, _ := x509.MarshalPKCS8PrivateKey(private)
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	for path, block := range map[string]*pem.Block{files.Cert: {Type: "CERTIFICATE", Bytes: certificate}, files.Key: {Type: "PRIVATE KEY", Bytes: key}} {
		trust.RootCAs.AppendCertsFromPEM(pem.EncodeToMemory(block))
		testkit.Check(t, os.WriteFile(path, []byte("\uFEFF"+strings.ReplaceAll(string(pem.EncodeToMemory(block)), "\n", "\r\n")), 0o600))
	}
	return trust
}

func TestTLSServesHTTPAndGRPCAndFollowsRenewals(t *testing.T) {
	files := host.TLS{Cert: filepath.Join(t.TempDir(), "cert.pem"), Key: filepath.Join(t.TempDir(), "key.pem")}
	trust := issue(t, files)
	url := start(t, host.Config{TLS: files}).host.URL()
	answers := func(url string, trust *tls.Config) bool {
		response, err := (&http.Client{Transport: &http.Transport{TLSClientConfig: trust, DisableKeepAlives: true}}).Get(url + "/healthz")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	}
	conn, err := grpc.NewClient(url[len("https://"):], grpc.WithTransportCredentials(credentials.NewTLS(trust)))
	testkit.Check(t, err)
	defer conn.Close()
	state, err := health.NewHealthClient(conn).Check(t.Context(), &health.HealthCheckRequest{})
	if state.GetStatus().String() != "SERVING" || !answers(url, trust) || answers(strings.Replace(url, "https", "http", 1), nil) {
		t.Fatalf("gRPC gave %v, %v, or HTTP is wrong", state, err)
	}
	trust = issue(t, files)
	testkit.Eventually(t, "it has the new certificate", func() bool { return answers(url, trust) })
}

func TestPlainHTTPBeyondLoopbackIsWarnedOf(t *testing.T) {
	for listen, warned := range map[string]bool{"127.0.0.1:0": false, ":0": true} {
		var log strings.Builder
		n, err := host.New(host.Config{Listen: listen, Logger: slog.New(slog.NewTextHandler(&log, nil))})
		testkit.Check(t, err)
		testkit.Check(t, n.Start(t.Context()))
		if testkit.Check(t, n.Close()); strings.Contains(log.String(), "without TLS") != warned {
			t.Errorf("on %s it logs %s", listen, &log)
		}
	}
}

// Python's urllib is such a client: it asks for the connection to be closed, and reads only once it has sent everything.
func TestAClientThatSendsAllOfARefusedBodyGetsTheReason(t *testing.T) {
	n := start(t, host.Config{MaxBody: 64 << 10})
	n.upload("echo", wasmtest.Echo())
	n.pool("open", client.PoolSpec{Module: "echo", Public: true})
	n.pool("closed", client.PoolSpec{Module: "echo"})
	body := make([]byte, 16<<20) // more than the sockets' buffers hold
	for pool, want := range map[string]string{"open": "the limit is 64KiB", "closed": "unauthenticated"} {
		for _, connection := range []string{"close", "keep-alive"} {
			conn, err := net.Dial("tcp", n.host.URL()[len("http://"):])
			testkit.Check(t, err)
			t.Cleanup(func() { _ = conn.Close() })
			const head = "POST /v1/pools/%s/call/m HTTP/1.1\r\nHost: h\r\nConnection: %s\r\nContent-Length: %d\r\n\r\n"
			_, err = fmt.Fprintf(conn, head, pool, connection, len(body))
			testkit.Check(t, err)
			if _, err := conn.Write(body); err != nil {
				t.Errorf("pool %s, connection %s: %v", pool, connection, err)
				continue
			}
			if reply, err := io.ReadAll(conn); err != nil || !strings.Contains(string(reply), want) {
				t.Errorf("pool %s, connection %s: the reply is %q, with %v", pool, connection, reply, err)
			}
		}
	}
}

func TestSlowClientsAreCutOffAndSlowRepliesAreNot(t *testing.T) {
	n := start(t, host.Config{ClientTimeout: ms(500)})
	n.upload("echo", wasmtest.Echo())
	n.pool("echo", client.PoolSpec{Module: "echo", Public: true})
	dial := func(request string) *net.TCPConn {
		conn, err := net.Dial("tcp", n.host.URL()[len("http://"):])
		testkit.Check(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		testkit.Check(t, conn.SetDeadline(time.Now().Add(time.Minute)))
		_, _ = io.WriteString(conn, request)
		return conn.(*net.TCPConn)
	}
	const head = "POST /v1/pools/echo/call/m%s HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n"
	deaf := dial(fmt.Sprintf(head, "?to=broadcast", 2<<20) + strings.Repeat("x", 2<<20))
	for _, request := range []string{"GET /healthz HTTP/1.1\r\n", fmt.Sprintf(head, "", 10) + "x", fmt.Sprintf(head, "", 1<<20) + "x"} {
		if _, err := io.ReadAll(dial(request)); err != nil {
			t.Errorf("%q: %v", request, err)
		}
	}
	testkit.Eventually(t, "the one that reads nothing is cut off", func() bool { _, err := deaf.Write([]byte{'\n'}); return err != nil })
	if _, err := n.Logs(t.Context(), "echo", 0, 1, 1500*time.Millisecond); err != nil {
		t.Error(err)
	}
}
