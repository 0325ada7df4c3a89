package host_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

type node struct {
	*client.Client
	host *host.Node
	t    *testing.T
}

func start(t *testing.T, config host.Config) node {
	t.Helper()
	config.Listen = "127.0.0.1:0"
	n, err := host.New(config)
	testkit.Check(t, err)
	testkit.Check(t, n.Start(t.Context()))
	t.Cleanup(func() { testkit.Check(t, n.Close()) })
	transport := &http.Transport{MaxIdleConnsPerHost: 64}
	t.Cleanup(transport.CloseIdleConnections)
	c, err := client.New(client.Options{URL: n.URL(), Token: n.Token(), RetryFor: -1, HTTPClient: &http.Client{Transport: transport}})
	testkit.Check(t, err)
	return node{Client: c, host: n, t: t}
}

func skipIfShort(t *testing.T) {
	if testing.Short() {
		t.Skip("compiles Go guests")
	}
}

func (n node) upload(name string, wasm []byte) int {
	n.t.Helper()
	version, err := n.PutModule(n.t.Context(), name, wasm)
	testkit.Check(n.t, err)
	return version.Version
}

func (n node) pool(name string, spec client.PoolSpec) {
	n.t.Helper()
	_, err := n.PutPool(n.t.Context(), name, spec)
	testkit.Check(n.t, err)
}

func (n node) try(pool, method, key, body string) (string, error) {
	reply, err := n.Call(n.t.Context(), client.Call{Pool: pool, Method: method, Key: key, Body: []byte(body)})
	return string(reply.Body), err
}

func (n node) expect(want, pool, method, key, body string) {
	n.t.Helper()
	if got, err := n.try(pool, method, key, body); got != want || err != nil {
		n.t.Fatalf("%s.%s(%q, %.40q) gave %.200q, %v; want %.200q", pool, method, key, body, got, err, want)
	}
}

func (n node) raw(method, path, token string, body io.Reader) (int, string) {
	n.t.Helper()
	request, err := http.NewRequest(method, n.host.URL()+path, body)
	testkit.Check(n.t, err)
	request.Close = true
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := http.DefaultClient.Do(request)
	testkit.Check(n.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	testkit.Check(n.t, err)
	return response.StatusCode, string(text)
}

func refused(t *testing.T, err error, code client.Code, text string) {
	t.Helper()
	if client.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		t.Errorf("got %s: %.400v; want %s with %q", client.CodeOf(err), err, code, text)
	}
}
