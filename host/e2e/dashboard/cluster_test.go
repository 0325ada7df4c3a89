//go:build unix

package dashboard

import (
	"fmt"
	"log/slog"
	"net/http"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	w "github.com/meshhost/meshhost/host/internal/wasmtest"
)

const adminToken = "dashboard-admin-token"

// markup would leave an element, and run a script, in a page that parsed it.
const markup = `<img class=injected src=x onerror=injected=1><b class=injected>`

type node struct {
	*client.Client
	host *host.Node
}

type cluster struct {
	*testkit.Network
	nodes []node
}

// startCluster runs three nodes in this process, in memory.
func startCluster(t *testing.T, label string) *cluster {
	c, join := &cluster{Network: testkit.NewNetwork(t)}, ""
	for id := 1; id <= 3; id++ {
		api, peer, advertise := c.Add(id)
		flags := map[string]string{
			"listen": api, "peer-listen": peer, "advertise": advertise, "token": adminToken, "cluster-secret": "secret",
			"label": fmt.Sprintf("zone=%c%s", 'a'+id-1, label), "rebalance-delay": "1h", "probe-suspicion-timeout": "3s", "drain-timeout": "1s",
		}
		if join != "" {
			flags["join"] = join
		}
		join = advertise
		settings := host.DefaultSettings()
		testkit.Check(t, settings.Load("", func(string) string { return "" }, flags))
		settings.Data, settings.Logger = "", slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})).With("self", id)
		n := must(host.New(settings.Config))(t)
		t.Cleanup(func() { testkit.Check(t, n.Close()) })
		testkit.Check(t, n.Start(t.Context()))
		transport := &http.Transport{MaxIdleConnsPerHost: 16}
		t.Cleanup(transport.CloseIdleConnections)
		options := client.Options{URL: n.URL(), Token: adminToken, RetryFor: time.Minute, HTTPClient: &http.Client{Transport: transport}}
		c.nodes = append(c.nodes, node{must(client.New(options))(t), n})
	}
	return c
}

func (c *cluster) node(id int) node { return c.nodes[id-1] }

func (c *cluster) isolate(id int) {
	for other := 1; other <= len(c.nodes); other++ {
		c.Cut(id, other)
		c.Cut(other, id)
	}
}

func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		testkit.Check(t, err)
		return value
	}
}

// parrot logs a call's body and replies with it. It fails on an empty body, and on every message.
func parrot() []byte {
	var m w.Module
	read, write, log := m.Host("input_read"), m.Host("output_write"), m.Host("log")
	m.Callback(abi.Call,
		w.I32(0), w.LocalGet(0), w.Call(read), w.Drop,
		w.I32(int32(abi.LevelInfo)), w.I32(0), w.LocalGet(0), w.Call(log), w.Drop,
		w.I32(0), w.LocalGet(0), w.Call(write), w.Drop,
		w.LocalGet(0), w.I32Eqz)
	m.Callback(abi.Message, w.I32(int32(abi.StatusError)))
	return m.Plugin(1)
}
