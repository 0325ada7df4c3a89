//go:build unix

package upgrade

import (
	"strings"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// oldCLI runs a command of the release against the node, and returns what it printed.
func (n *node) oldCLI(args ...string) string {
	n.c.Helper()
	args = append(args, "--url", n.url, "--token", adminToken)
	return run(n.c.T, testkit.Command(n.c.old.source, n.c.old.program(), args...))
}

// deployWithOldCLI uploads a released plugin through one node and makes a pool of it. Then it calls
// every container of the pool through every node.
func deployWithOldCLI(through *node, name string) {
	c := through.c
	through.oldCLI("module", "load", name, c.old.plugin("counter"))
	through.oldCLI("pool", "create", name, "--module", name, "--containers", "3")
	for _, n := range c.nodes {
		n.oldCLI("call", name, "add", "5", "--to", "broadcast")
	}
	c.onEachNode("the pool "+name, func(n *node) error {
		return n.expectFromEach(name, "get", "", "15", "15", "15")
	})
}

// readWithOldCLI has the released CLI decode an upgraded node's replies about the stored data.
func readWithOldCLI(n *node) {
	for command, want := range map[string]string{
		"cluster status":                 "alive",
		"cluster groups":                 "[1 2 3]",
		"module list":                    "versioned",
		"module get staged":              "staged on 50% of containers: running",
		"module trust list":              "MCowBQYDK2Vw",
		"pool list":                      "configured",
		"pool get configured":            "greeting",
		"call values read small":         "tiny",
		"token list":                     "caller",
		"admin audit":                    "PUT /v1/pools/upgraded",
		"admin stats":                    "segments",
		"agent list":                     "ada",
		"task list":                      "looks good",
		"pair list":                      "approved",
		"scheduler status":               "sweep",
		"scheduler show sweep":           "removed 0",
		"journal search certificates":    "e4",
		"journal toc toc:day:2024-01-17": "bullet",
		"bus messages notices":           "from node 3",
		"bus outbox":                     "rejects/0",
		"stream read plans":              "from node 3",
	} {
		output := n.oldCLI(strings.Fields(command)...)
		if !strings.Contains(output, want) {
			n.c.Errorf("the released `meshhost %s` printed no %q:\n%.2000s", command, want, output)
		}
	}
}
