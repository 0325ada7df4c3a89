//go:build unix

package upgrade

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// The cluster is founded with firstGroups data groups, and grows to allGroups.
const firstGroups, allGroups = 3, 5

func fillGroups(c *cluster) stored {
	testkit.Check(c.T, c.api.SetDataGroups(c.Context(), allGroups))
	c.rebalance()
	c.putPool("spread", client.PoolSpec{Module: "counter", Containers: 6})
	must(c.api.Call(c.Context(), client.Call{Pool: "spread", Method: "add", To: "broadcast"}))(c)
	return stored{check: func(n *node) error {
		layout, err := n.Layout(c.Context())
		if err != nil {
			return err
		}
		if len(layout.Groups) <= allGroups {
			return fmt.Errorf("the groups are %+v", layout.Groups)
		}
		for _, group := range layout.Groups[1 : allGroups+1] {
			if len(group.Voters) != len(c.nodes) || group.Containers == 0 {
				return fmt.Errorf("one group is %+v", group)
			}
		}
		return n.expectFromEach("spread", "get", "", "1", "1", "1", "1", "1", "1")
	}}
}

func fillTrustedKeys(c *cluster) stored {
	c.nodes[0].oldCLI("module", "trust", "add", c.old.publicKey())
	refusesUnsigned := func(n *node) error {
		_, err := n.PutModule(c.Context(), "unsigned", wasmtest.Echo())
		if client.CodeOf(err) != client.Denied {
			return fmt.Errorf("an unsigned module gave the code %q, not denied", client.CodeOf(err))
		}
		return nil
	}
	return stored{check: all(c.nodes[0].remember("/v1/trust", "MCowBQYDK2Vw"), refusesUnsigned)}
}

func (c *cluster) wasm(plugin string) []byte { return must(os.ReadFile(c.old.plugin(plugin)))(c) }

// The versions are different plugins, so a call shows which one a pool runs.
func fillModuleVersions(c *cluster) stored {
	for _, plugin := range []string{"counter", "expiry", "probe"} {
		must(c.api.PutModule(c.Context(), "versioned", c.wasm(plugin)))(c)
	}
	c.putPool("pinned", client.PoolSpec{Module: "versioned@1", Containers: 1})
	c.putPool("following", client.PoolSpec{Module: "versioned", Containers: 1})
	c.call("pinned", "add", "k", "7")
	return stored{
		check: all(
			c.nodes[0].remember("/v1/modules/versioned", "version:3"),
			func(n *node) error { return n.expectReply("7", "pinned", "add", "k", "0") },
			func(n *node) error { return n.expectReply("hello", "following", "echo", "", "hello") },
		),
		resume: func(c *cluster) {
			must(c.api.Rollback(c.Context(), "versioned"))(c)
			c.onEachNode("the rollback", func(n *node) error {
				return n.expectReply("never", "following", "seen", "", "someone")
			})
		},
	}
}

// Only the staged version has the method echo.
func fillRollout(c *cluster) stored {
	must(c.api.PutModule(c.Context(), "staged", c.wasm("counter")))(c)
	c.putPool("staged", client.PoolSpec{Module: "staged", Containers: 2})
	stage := client.Stage{Percent: 50, Observe: client.Duration(time.Hour), Threshold: 90}
	must(c.api.StageModule(c.Context(), "staged", c.wasm("probe"), stage))(c)
	return stored{
		check: all(
			c.nodes[0].remember("/v1/modules/staged", "state:running"),
			func(n *node) error {
				return n.expectFromEach("staged", "echo", "new", "new", string(client.NotFound))
			},
		),
		resume: func(c *cluster) {
			must(c.api.Promote(c.Context(), "staged"))(c)
			c.onEachNode("the promotion", func(n *node) error {
				return n.expectFromEach("staged", "echo", "new", "new", "new")
			})
		},
	}
}

func fillPoolSpecs(c *cluster) stored {
	c.putPool("configured", client.PoolSpec{
		Module: "probe", Containers: 1, Public: true, PlacementModule: "placement",
		Config: client.PluginConfig{"greeting": "héllo", "prefer": "zone=a"},
		Limits: client.Limits{Timeout: client.Duration(42 * time.Second), Memory: 100 << 20},
		Allow: client.Allow{
			Env: map[string]string{"MODE": "test"}, Secrets: map[string]string{"password": "sesame"},
			Send: []string{"other-*"}, Publish: client.Channels{"stream:other"}, Journal: true,
		},
	})
	c.putPool("deleted", client.PoolSpec{Module: "counter", Containers: 1})
	c.call("deleted", "add", "k", "")
	testkit.Check(c.T, c.api.DeletePool(c.Context(), "deleted"))

	// Descriptions hide secrets, so only the plugin can show that one is whole. The call has no token.
	readsItsSecret := func(n *node) error {
		anonymous := must(client.New(client.Options{URL: n.url}))(c)
		call := client.Call{Pool: "configured", Method: "context", Body: []byte("password")}
		reply, err := anonymous.Call(c.Context(), call)
		if err == nil && !bytes.HasSuffix(reply.Body, []byte(" sesame")) {
			return fmt.Errorf("the plugin's context is %q", reply.Body)
		}
		return err
	}
	return stored{
		check: all(
			c.nodes[0].remember("/v1/pools/configured", "héllo", "placement", "instances", "metrics"),
			readsItsSecret,
			func(n *node) error {
				return n.expectStatus(http.StatusNotFound, "GET /v1/pools/deleted", "Authorization", "Bearer "+adminToken)
			},
		),
		resume: func(c *cluster) {
			c.putPool("deleted", client.PoolSpec{Module: "counter", Containers: 1})
			testkit.Check(c.T, c.nodes[0].expectReply("0", "deleted", "get", "k", ""))
		},
	}
}
