//go:build unix

package upgrade

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// The test can't know when the upgrade will be over. So it sets timers at growing intervals for half
// an hour, and some fire at each stage.
func fillTimers(c *cluster) stored {
	c.putPool("timers", client.PoolSpec{Module: "probe", Containers: 1})
	c.call("timers", "timer", "", "cancelled 20000 cancelled")
	c.call("timers", "cancel", "", "cancelled")
	// Timer i is due between earliest[i] and latest[i], since the plugin reads the clock during the call.
	var earliest, latest []time.Time
	for delay := time.Second; delay < 30*time.Minute; delay += time.Second + delay/30 {
		earliest = append(earliest, time.Now().Add(delay.Truncate(time.Millisecond)))
		c.call("timers", "timer", "", fmt.Sprintf("t%d %d %[1]d", len(latest), delay.Milliseconds()))
		latest = append(latest, time.Now().Add(delay))
	}
	passed := func(times []time.Time) int {
		count, _ := slices.BinarySearchFunc(times, time.Now(), time.Time.Compare)
		return count
	}
	expectFired := func(n *node, least int) error {
		fired, err := n.inboxBodies("timers")
		if err != nil {
			return err
		}
		most := passed(earliest)
		if len(fired) < least || len(fired) > most {
			return fmt.Errorf("%d timers have fired, and from %d to %d should have", len(fired), least, most)
		}
		return sameList("the list of fired timers", fired, numbers(len(fired)))
	}
	return stored{
		check: func(n *node) error { return expectFired(n, passed(latest)) },
		resume: func(c *cluster) {
			next := passed(earliest) + 1
			c.onEachNode("the next timer", func(n *node) error { return expectFired(n, next) })
		},
	}
}

// The probe refuses the body "poison" until it is cured. Each such message is tried for about 3 s and
// then becomes a dead letter, while the later ones wait in the sender's outbox.
func fillOutbox(c *cluster) stored {
	const count = 300
	c.putPool("blocked", client.PoolSpec{Module: "probe", Containers: 1})
	c.putPool("sender", client.PoolSpec{Module: "probe", Containers: 1, Allow: client.Allow{Send: []string{"blocked"}}})
	for _, key := range numbers(count) {
		c.call("sender", "send", "", "blocked "+key+" poison")
	}
	allAccountedFor := func(n *node) error {
		entries, err := n.inbox("blocked")
		if err != nil {
			return err
		}
		if len(entries) == 0 {
			return errors.New("no message has arrived")
		}
		var keys []string
		for _, words := range entries {
			keys = append(keys, words[len(words)-2])
		}
		dead := max(0, count-len(keys))
		// A backup has no dead letters, so they can be counted only in the original cluster.
		if !n.c.restored {
			letters, err := n.c.deadLetters("blocked/0")
			if err != nil {
				return err
			}
			dead = len(letters)
		}
		return sameList("the list of delivered messages", keys, numbers(count)[min(dead, count):])
	}
	return stored{
		// No route shows a container's outbox, so only resume can show that the messages are still there.
		check: func(n *node) error { return n.expectInbox("blocked") },
		resume: func(c *cluster) {
			c.call("blocked", "put", "", "cured=yes")
			c.onEachNode("the outbox's messages", allAccountedFor)
		},
	}
}

// heldLetter is a dead letter, with the node that holds it.
type heldLetter struct {
	client.DeadLetter
	holder *node
}

// deadLetters returns those for one container, from all nodes, by the id of their message.
func (c *cluster) deadLetters(to string) (map[string]heldLetter, error) {
	letters := map[string]heldLetter{}
	for _, n := range c.nodes {
		spool, err := n.Outbox(c.Context(), "")
		if err != nil {
			return nil, err
		}
		for _, letter := range spool.DeadLetters {
			if letter.To == to {
				letters[letter.ID] = heldLetter{letter, n}
			}
		}
	}
	return letters, nil
}

func fillDeadLetters(c *cluster) stored {
	c.putPool("rejects", client.PoolSpec{Module: "probe", Containers: 1, Allow: client.Allow{Send: []string{"rejects"}}})
	c.call("rejects", "send", "", "rejects k poison")
	var letter heldLetter
	findLetter := func(*node) error {
		letters, err := c.deadLetters("rejects/0")
		if err != nil {
			return err
		}
		for _, letter = range letters {
			if len(letters) == 1 && string(letter.Bytes()) == "poison" && strings.Contains(letter.Reason, "poisoned") {
				return nil
			}
		}
		return fmt.Errorf("the dead letters are %+v", letters)
	}
	return stored{
		check: findLetter,
		resume: func(c *cluster) {
			c.call("rejects", "put", "", "cured=yes")
			testkit.Check(c.T, letter.holder.RetryLetter(c.Context(), letter.Name))
			c.onEachNode("the retried letter", func(n *node) error { return n.expectInbox("rejects", "poison") })
		},
	}
}

// expectPoolsCarriedOver checks the pool of fillDeadLetters once the cluster runs the newest protocol.
func expectPoolsCarriedOver(c *cluster) {
	c.onEachNode("a released pool's letter, policy and bytes", func(n *node) error {
		page, err := n.DeadLetters(c.Context(), "rejects", "")
		if err != nil || len(page.DeadLetters) != 1 || string(page.DeadLetters[0].Bytes()) != "poison" {
			return fmt.Errorf("its dead letters are %+v, %w", page, err)
		}
		for _, name := range []string{"rejects", "listener"} {
			pool, err := n.Pool(c.Context(), name)
			if err != nil || pool.Retry.Attempts != 6 || pool.Partial || pool.StoredBytes == 0 {
				return fmt.Errorf("it is %+v, %w", pool, err)
			}
		}
		return nil
	})
	same := client.PoolSpec{Module: "probe", Containers: 1, Allow: client.Allow{Send: []string{"rejects"}}}
	if pool := must(c.api.PutPool(c.Context(), "rejects", same))(c); pool.Retry.Attempts != 6 {
		c.Errorf("after its released spec was applied again it has the policy %+v", pool.Retry)
	}
}

// A subscriber whose cursor was lost would be given its messages again.
func fillSubscriptions(c *cluster) stored {
	const room = "chat.kitchen"
	c.putPool("listener", client.PoolSpec{Module: "probe", Containers: 1, Subscribe: client.Channels{"news"}})
	c.nodes[0].oldCLI("pool", "create", "chat", "-f", "examples/chat/pool.yaml", "--containers", "1")
	for _, text := range []string{"first", "second"} {
		must(c.nodes[0].Send(c.Context(), 1, "news", []byte(text)))(c)
		c.call("chat", "say", room, text)
	}
	heard := func(texts ...string) check {
		history := string(must(json.Marshal(texts))(c))
		return all(
			func(n *node) error { return n.expectInbox("listener", texts...) },
			func(n *node) error { return n.expectReply(history, "chat", "history", room, "{}") },
		)
	}
	return stored{
		check: heard("first", "second"),
		resume: func(c *cluster) {
			must(c.nodes[0].Send(c.Context(), 1, "news", []byte("third")))(c)
			c.call("chat", "say", room, "third")
			c.onEachNode("the subscribers' next messages", heard("first", "second", "third"))
		},
	}
}

// rememberOnEachNode is remember for data of which each node has its own copy.
func (c *cluster) rememberOnEachNode(path, text string) check {
	checks := map[*node]check{}
	for _, n := range c.nodes {
		checks[n] = n.remember(path, text)
	}
	return func(n *node) error { return checks[n](n) }
}

func fillBus(c *cluster) stored {
	const path = "/v1/bus/messages?topic=notices"
	var unchanged check
	for _, n := range c.nodes {
		text := fmt.Sprint("from node ", n.id)
		must(n.Send(c.Context(), 0, "notices", []byte(text)))(c)
		unchanged = c.rememberOnEachNode(path, text) // which also waits until all nodes have it
	}
	return stored{check: unchanged}
}

func fillStreams(c *cluster) stored {
	var last client.StreamMessage
	var unchanged check
	for _, n := range c.nodes {
		text := fmt.Sprint("from node ", n.id)
		last = must(n.Append(c.Context(), "plans", []byte(text)))(c)
		unchanged = c.rememberOnEachNode("/v1/streams/plans/messages", text) // which also waits until all nodes have it
	}
	return stored{
		check: unchanged,
		resume: func(c *cluster) {
			next := must(c.nodes[0].Append(c.Context(), "plans", []byte("next")))(c)
			if !slices.Equal(next.Parents, []string{last.ID}) || next.Lamport <= last.Lamport {
				c.Errorf("%+v does not follow %+v", next, last)
			}
		},
	}
}
