//go:build unix

package e2e

import (
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func connect(t *testing.T, url string, retryFor time.Duration) *client.Client {
	transport := &http.Transport{MaxIdleConnsPerHost: 64}
	c, err := client.New(client.Options{URL: url, Token: "t", RetryFor: retryFor, HTTPClient: &http.Client{Transport: transport}})
	testkit.Check(t, err)
	return c
}

func loadCounter(t *testing.T, c *client.Client) {
	_, err := c.PutModule(t.Context(), "counter", testkit.Plugin(t, "examples/counter"))
	testkit.Check(t, err)
	_, err = c.PutPool(t.Context(), "counter", client.PoolSpec{Module: "counter"})
	testkit.Check(t, err)
}

func count(t *testing.T, c *client.Client, method, key string) (int, error) {
	reply, err := c.Call(t.Context(), client.Call{Pool: "counter", Method: method, Key: key})
	n, _ := strconv.Atoi(string(reply.Body))
	return n, err
}

func TestKillLoopLosesAndDoublesNothing(t *testing.T) {
	// The node must come back at the same address. This one is apart from the
	// 127.0.0.1 that clients draw their own ports on, where a system has it.
	probe, err := net.Listen("tcp", "127.0.0.77:0")
	if err != nil {
		probe, err = net.Listen("tcp", "127.0.0.1:0")
	}
	testkit.Check(t, err)
	testkit.Check(t, probe.Close())
	dir, random := t.TempDir(), testkit.Random(t)
	serve := func() *testkit.Process {
		return meshhost(t, dir, "serve", "--token", "t", "--listen", probe.Addr().String())
	}
	node := serve()
	keyed, plain := connect(t, node.URL(), 3*time.Minute), connect(t, node.URL(), -1)
	loadCounter(t, keyed)

	var acknowledged atomic.Int64
	var stop atomic.Bool
	var group sync.WaitGroup
	var shared atomic.Int64
	for worker := range 8 {
		group.Go(func() { // with idempotency keys, every add counts exactly once
			for want := 1; !stop.Load(); want++ {
				if got, err := count(t, keyed, "add", "keyed"+strconv.Itoa(worker)); got != want {
					t.Errorf("add number %d gave %d, %v", want, got, err)
					return
				}
				acknowledged.Add(1)
			}
		})
		group.Go(func() {
			for !stop.Load() {
				if _, err := count(t, keyed, "add", "shared"); err == nil {
					shared.Add(1)
				}
			}
		})
		group.Go(func() { // without, a failed add may or may not have counted
			for last, unsure := 0, 0; !stop.Load(); {
				got, err := count(t, plain, "add", "plain"+strconv.Itoa(worker))
				if err != nil {
					unsure++
					time.Sleep(10 * time.Millisecond)
					continue
				}
				if got <= last || got > last+1+unsure {
					t.Errorf("after %d and %d failures, add gave %d", last, unsure, got)
					return
				}
				last, unsure = got, 0
			}
		})
	}
	for round := range 12 {
		goal := acknowledged.Load() + 50 + random.Int64N(1500)
		testkit.Eventually(t, "calls go through", func() bool { return acknowledged.Load() >= goal || t.Failed() })
		node.Crash()
		if round%3 == 0 { // and once more during the start
			node = serve()
			time.Sleep(time.Duration(random.IntN(60)) * time.Millisecond)
			node.Crash()
		}
		node = serve()
		node.URL()
	}
	stop.Store(true)
	group.Wait()
	if got, err := count(t, keyed, "get", "shared"); got != int(shared.Load()) {
		t.Errorf("%d adds on one key were acknowledged, and it holds %d (%v)", shared.Load(), got, err)
	}
}

func TestNearlyFullDisk(t *testing.T) {
	dir := testkit.Tmpfs(t, 400<<20)
	node := meshhost(t, dir, "serve", "--token", "t")
	c := connect(t, node.URL(), -1)
	loadCounter(t, c)
	expect := func(method string, want int, code client.Code) {
		t.Helper()
		if got, err := count(t, c, method, "k"); got != want || client.CodeOf(err) != code {
			t.Fatalf("%s gave %d, %v; want %d, %q", method, got, err, want, code)
		}
	}
	becomes := func(full bool) {
		testkit.Eventually(t, "the node sees the disk", func() bool { s, _ := c.Status(t.Context()); return s.DiskFull == full })
	}
	expect("add", 1, "")
	filler := filepath.Join(dir, "filler")
	testkit.Check(t, os.WriteFile(filler, make([]byte, 200<<20), 0o600))
	becomes(true)
	expect("add", 0, client.DiskFull)
	expect("get", 1, "")
	if _, err := c.PutPool(t.Context(), "other", client.PoolSpec{Module: "counter"}); client.CodeOf(err) != client.DiskFull {
		t.Errorf("a new pool gave %v", err)
	}
	node.Crash()
	c = connect(t, meshhost(t, dir, "serve", "--token", "t").URL(), -1)
	expect("get", 1, "")
	testkit.Check(t, os.Remove(filler))
	becomes(false)
	expect("add", 2, "")
}
