package meshtest_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/abi"
	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/meshtest"
)

func init() {
	note := func(c *meshhost.Context, event string) error {
		old, _ := c.Get("events")
		c.Put("events", append(old, event+";"...))
		return nil
	}
	meshhost.OnInit(func(c *meshhost.Context) error { return note(c, "init") })
	meshhost.OnRecover(func(c *meshhost.Context) error { return note(c, "recover") })
	meshhost.OnUpgrade(func(c *meshhost.Context, v meshhost.VersionChange) error {
		return note(c, fmt.Sprint(v.From, c.Version()))
	})
	meshhost.Handle("write", func(c *meshhost.Context, then []byte) ([]byte, error) {
		for i := range 100 {
			c.Put(fmt.Sprintf("a%03d", i), nil)
		}
		switch string(then) {
		case "fail":
			return nil, errors.New("no")
		case "panic":
			panic("no")
		case "overdo":
			c.Put("big", make([]byte, abi.MaxValueSize+1))
		}
		count := 0
		for range c.Prefix("a") {
			count++
		}
		return fmt.Append(nil, count), nil
	})
}

func TestCallsAreTransactions(t *testing.T) {
	host := meshtest.New()
	for body, want := range map[string]string{"fail": "no", "panic": "panic: no", "overdo": "too large"} {
		if _, err := host.Call("write", "", body); !strings.Contains(fmt.Sprint(err), want) || len(host.State) != 1 {
			t.Errorf("%s gave %v and left %d keys", body, err, len(host.State))
		}
	}
	if got, err := host.Call("write", "", ""); got != "100" || len(host.State) != 101 {
		t.Errorf("got %q, %v and %d keys", got, err, len(host.State))
	}
	err := errors.Join(host.Restart(), host.Recover(), host.Upgrade(3, 4))
	if events := string(host.State["events"]); err != nil || events != "init;init;recover;3 4;" {
		t.Errorf("got %q, %v", events, err)
	}
}

func TestClusterCallbacks(t *testing.T) {
	note := func(c *meshhost.Context, n meshhost.Node) error { c.Put("node", []byte(n.Address)); return nil }
	meshhost.OnMigrate(note)
	meshhost.OnExpand(note)
	meshhost.OnWorkRemaining(func(c *meshhost.Context) (int, error) { node, _ := c.Get("node"); return len(node), nil })
	meshhost.OnAggregate("first", func(_ *meshhost.Context, r []meshhost.Reply) ([]byte, error) { return r[0].Output, nil })
	meshhost.OnAggregate("stateful", func(c *meshhost.Context, _ []meshhost.Reply) ([]byte, error) { c.Get("node"); return nil, nil })
	meshhost.Handle("hop", func(c *meshhost.Context, _ []byte) ([]byte, error) {
		c.Delete("node")
		return nil, meshhost.Reroute{Key: "there"}
	})
	host := meshtest.New()
	if err := errors.Join(host.Expand(meshhost.Node{Address: "a"}), host.Migrate(meshhost.Node{Address: "abc"})); err != nil {
		t.Fatal(err)
	}
	if _, err := host.Call("hop", "", ""); !errors.Is(err, meshhost.Reroute{Key: "there"}) {
		t.Errorf("the reroute came back as %v", err)
	}
	if left, err := host.WorkRemaining(); left != 3 {
		t.Errorf("work remaining: %d, %v", left, err)
	}
	for method, want := range map[string]string{"first": "x true <nil>", "other": " false <nil>", "stateful": " false panic: this callback has no state"} {
		if output, folded, err := host.Aggregate(method, meshhost.Reply{Output: []byte("x")}); fmt.Sprint(output, " ", folded, " ", err) != want {
			t.Errorf("%s gave %q, %v, %v", method, output, folded, err)
		}
	}
}

func TestFetchIsDeniedUntilFaked(t *testing.T) {
	meshhost.Handle("fetch", func(c *meshhost.Context, url []byte) ([]byte, error) {
		response, err := c.Fetch(meshhost.Request{URL: string(url), Headers: map[string]string{"A": "b"}})
		return fmt.Appendf(nil, "%d %s %s", response.Status, response.Headers["echo"], response.Body), err
	})
	host := meshtest.New()
	if _, err := host.Call("fetch", "", "u"); err == nil || err.Error() != meshhost.ErrDenied.Error() {
		t.Errorf("without a fake: %v", err)
	}
	host.Fetch = func(r meshhost.Request) (meshhost.Response, error) {
		return meshhost.Response{Status: 201, Headers: map[string]string{"Echo": r.Headers["A"]}, Body: []byte(r.Method + r.URL)}, nil
	}
	if got, err := host.Call("fetch", "", "u"); got != "201 b GETu" {
		t.Errorf("got %q, %v", got, err)
	}
}
