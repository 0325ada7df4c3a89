package cluster

import (
	"context"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func TestReadersOfEveryNodesLogCannotUseUpThePeersDescriptors(t *testing.T) {
	c := processes(t, 3, steady)
	c.node(1).deploy("echo", wasmtest.Echo(), client.PoolSpec{Containers: 1})
	for _, n := range c.nodes {
		testkit.Check(t, unix.Prlimit(n.process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 256, Max: 256}, nil))
	}
	// Each reader that is let in holds a connection to both other nodes.
	const readers = 90
	ctx, hangUp := context.WithCancel(t.Context())
	var reading sync.WaitGroup
	results := make(chan error, readers)
	for range readers {
		reading.Go(func() {
			_, err := c.node(1).ClusterLogs(ctx, "echo", "1:1000,2:1000,3:1000", 1, 30*time.Second)
			results <- err
		})
	}
	for range readers / 2 {
		c.refused(<-results, client.Overloaded, "queries to other nodes")
	}
	c.node(2).deploy("other", testkit.Variant(wasmtest.Echo(), "other"), client.PoolSpec{Containers: 1})
	c.expect("hello", "other", 0, "m", "hello")
	hangUp()
	reading.Wait()
	testkit.Eventually(t, "a reader is let in again", func() bool {
		_, err := c.node(1).ClusterLogs(t.Context(), "echo", "", 1, 0)
		return err == nil
	})
}
