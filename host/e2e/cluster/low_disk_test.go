//go:build unix

package cluster

import (
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestCallsThatDeleteWorkOnceThroughAnyNodeOfALowCluster(t *testing.T) {
	c := processes(t, 3, flags{})
	c.node(1).deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 1})
	c.expect("", "probe", 0, "put", "k1=v,k2=v,k3=v,plain1=v,plain2=v,plain3=v,kept=v")
	for _, n := range c.nodes {
		n.stop()
		n.flags["min-free-disk"] = "100000GiB"
		n.start()
	}
	c.awaitAllAlive()
	c.expect("v", "probe", 0, "read", "kept")

	for i, n := range c.nodes { // two of them forward
		number := string(rune('1' + i))
		call := client.Call{Pool: "probe", Method: "put", Body: []byte("k" + number), IdempotencyKey: number}
		for _, repeated := range []bool{false, true} {
			reply := must(c.client(i+1).Call(t.Context(), call))(c)
			if repeated && !reply.Replayed {
				t.Errorf("a deletion through node %s ran twice", number)
			}
		}
		plain := c.connect(-1, n)
		must(plain.Call(t.Context(), client.Call{Pool: "probe", Method: "put", Body: []byte("plain" + number)}))(c)
		growing := []byte("kept,new=" + strings.Repeat("x", 100))
		_, err := plain.Call(t.Context(), client.Call{Pool: "probe", Method: "put", Body: growing})
		c.refused(err, client.DiskFull, "nearly full")
	}
	c.expect("kept=v,", "probe", 0, "scan", "k")
	c.expect("", "probe", 0, "scan", "plain")
}
