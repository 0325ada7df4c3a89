package host_test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding/gzip"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/rpc"
)

// stallBody announces a call's body and sends none. It reports whether the node made room for it.
func (n node) stallBody(pool string, size int) bool {
	conn, err := net.Dial("tcp", strings.TrimPrefix(n.host.URL(), "http://"))
	testkit.Check(n.t, err)
	n.t.Cleanup(func() { _ = conn.Close() })
	const request = "POST /v1/pools/%s/call/m HTTP/1.1\r\nHost: node\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n"
	_, err = fmt.Fprintf(conn, request, pool, size)
	testkit.Check(n.t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testkit.Check(n.t, err)
	defer response.Body.Close()
	return response.StatusCode == http.StatusContinue
}

func TestOnePoolsBodiesLeaveRoomForOthersAndTheOperator(t *testing.T) {
	n := startEcho(t, host.Config{})
	n.pool("greedy", client.PoolSpec{Module: "echo", Public: true})
	stalled := 0
	for n.stallBody("greedy", abi.MaxInputSize) {
		stalled++
	}
	if stalled != 64 {
		t.Errorf("the node holds %d bodies of 4 MiB for one pool", stalled)
	}
	service, body := rpc.NewMeshhostClient(n.dial()), strings.Repeat("x", 100<<10)
	overGRPC := func(pool string) error {
		_, err := service.Call(bearing(t, n.host.Token()), &rpc.CallRequest{Pool: pool, Method: "m", Body: []byte(body)})
		return err
	}
	if err := overGRPC("greedy"); status.Code(err) != codes.ResourceExhausted {
		t.Errorf("a gRPC call past the pool's share gave %v", err)
	}
	for i := range 5 {
		n.expect(body, "echo", "m", "", body)
		testkit.Check(t, overGRPC("echo"))
		n.upload("other", testkit.Variant(wasmtest.Echo(), fmt.Sprint(body, i)))
	}
}

func TestSmallCompressedCallsReserveLittle(t *testing.T) {
	const count = 100
	n := start(t, host.Config{DrainTimeout: host.Duration(time.Millisecond)})
	n.upload("sleep", wasmtest.Sleep(time.Hour))
	n.pool("sleep", client.PoolSpec{Module: "sleep", Containers: count, Limits: client.Limits{Timeout: client.Duration(10 * time.Minute)}})
	service, ends := rpc.NewMeshhostClient(n.dial()), make(chan error, count)
	for i := range count {
		go func() {
			request := &rpc.CallRequest{Pool: "sleep", Method: "m", To: fmt.Sprint("direct_id:", i), Body: make([]byte, 20_000)}
			_, err := service.Call(bearing(t, n.host.Token()), request, grpc.UseCompressor(gzip.Name))
			ends <- err
		}()
	}
	testkit.Eventually(t, "all are under way", func() bool { return len(ends) > 0 || n.describe("sleep").Instances == count })
	if len(ends) > 0 {
		t.Error(<-ends)
	}
}
