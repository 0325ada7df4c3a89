package host_test

import (
	"strings"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// conformAdvice checks the failures that say whether and when to try again.
func conformAdvice(g guest) {
	g.with(client.PoolSpec{Allow: client.Allow{Send: []string{g.name}}})
	g.fails(client.PluginError, "beyond repair", "receive", "fatal")
	g.fails(client.PluginError, "not yet", "receive", "later")

	g.gives("", "send", "- k fatal")
	g.awaitLetters(g.name, 1)
	if attempts := strings.Count(g.log(), "failed: beyond repair"); attempts != 1 {
		g.t.Errorf("a message that failed for good was tried %d times", attempts)
	}

	g.gives("", "send", "- k later")
	testkit.Eventually(g.t, "the message has failed", func() bool { return strings.Contains(g.log(), "failed: not yet") })
	g.gives("", "put", "cured=1")
	g.receives("container t advice/0 k later;")
	g.gives("", "receive", "fatal")
	g.receives("call fatal;")
}
