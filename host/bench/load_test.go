package bench

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

const connections = 64

// load is a closed-loop generator on bare sockets. net/http's client would cost
// more than the servers do, and so flatter every ratio.
type load struct {
	nodes  []counterNode // the connections take turns
	method string
	keys   int
	// answered counts the replies per key, over all runs.
	answered []int
	// requests gives what a connection sends, in turn.
	requests func(connection int) [][]byte
}

func newLoad(nodes []counterNode, method string, keys int) *load {
	l := &load{nodes: nodes, method: method, keys: keys, answered: make([]int, keys)}
	l.requests = func(i int) [][]byte {
		return [][]byte{request("POST /v1/pools/counter/call/"+method+"?key="+l.key(i), "")}
	}
	return l
}

func request(line, body string) []byte {
	return fmt.Appendf(nil, "%s HTTP/1.1\r\nHost: bench\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n%s", line, token, len(body), body)
}

func (l *load) key(i int) string { return fmt.Sprintf("%d-of-%d", i%l.keys, l.keys) }

// run makes about calls requests, and gives their rate per second.
func (l *load) run(b *testing.B, calls int) float64 {
	var group sync.WaitGroup
	each, began := calls/connections, time.Now()
	for i := range connections {
		conn, err := net.Dial("tcp", strings.TrimPrefix(l.nodes[i%len(l.nodes)].URL(), "http://"))
		testkit.Check(b, err)
		testkit.Check(b, conn.SetDeadline(began.Add(10*time.Minute)))
		l.answered[i%l.keys] += each
		requests := l.requests(i)
		group.Go(func() {
			defer conn.Close()
			reader := bufio.NewReader(conn)
			for n := range each {
				if err := exchange(conn, reader, requests[n%len(requests)]); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	group.Wait()
	return float64(each*connections) / time.Since(began).Seconds()
}

func exchange(conn io.Writer, reader *bufio.Reader, request []byte) error {
	if _, err := conn.Write(request); err != nil {
		return err
	}
	line, err := reader.ReadSlice('\n')
	if err == nil && !bytes.HasPrefix(line, []byte("HTTP/1.1 200")) {
		return fmt.Errorf("the server answered %s", line)
	}
	length := 0
	for err == nil && len(line) > 2 {
		if value, found := bytes.CutPrefix(line, []byte("Content-Length: ")); found {
			length, _ = strconv.Atoi(string(bytes.TrimSpace(value)))
		}
		line, err = reader.ReadSlice('\n')
	}
	if err == nil {
		_, err = reader.Discard(length)
	}
	return err
}
