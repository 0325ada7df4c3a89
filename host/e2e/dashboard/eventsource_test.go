//go:build unix

package dashboard

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestAnEventSourceOutlastsARestart(t *testing.T) {
	chromium := findChromium(t)
	config := host.Config{Data: t.TempDir(), Token: adminToken}
	var current atomic.Pointer[host.Node]
	var refused atomic.Bool
	// An EventSource can't send a token, so a front end adds it.
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("Authorization", "Bearer "+adminToken)
		n := current.Load()
		wasStopped := n.State() == host.Stopped
		n.Handler().ServeHTTP(w, r)
		if wasStopped && r.URL.Path == "/v1/streams/s/messages" {
			refused.Store(true)
		}
	}))
	t.Cleanup(front.Close)
	c, err := client.New(client.Options{URL: front.URL})
	testkit.Check(t, err)
	startAndAppend := func(run int) {
		n, err := host.New(config)
		testkit.Check(t, err)
		testkit.Check(t, n.Start(t.Context()))
		t.Cleanup(func() { testkit.Check(t, n.Close()) })
		current.Store(n)
		_, err = c.Append(t.Context(), "s", fmt.Append(nil, run))
		testkit.Check(t, err)
	}

	startAndAppend(1)
	b := launch(t, chromium, front.URL)
	b.until(`window.got = [];
		new EventSource("/v1/streams/s/messages").onmessage = (event) => got.push(JSON.parse(event.data).body);
		return true`)
	b.until(`return got.join() === "1"`)
	testkit.Check(t, current.Load().Close())
	testkit.Eventually(t, "the browser has asked the stopped node", refused.Load)
	startAndAppend(2)
	b.until(`return got.join() === "1,2"`)
}
