//go:build unix

package upgrade

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/client"
)

// workloads has what is written while the nodes are upgraded. prepare is called on the released
// cluster, with a client that knows every node and retries.
var workloads = []struct {
	name       string
	durability durability
	prepare    func(c *cluster, via *client.Client) workload
}{
	{"counting", survivesRestore, counting},
	{"transfers between containers", survivesRestore, transfers},
	{"a plugin's publications to a topic", survivesRestore, fromPlugin("to-topic", "publish", "topic to-topic #")},
	{"a plugin's appends to a stream", survivesRestore, fromPlugin("to-stream", "publish", "stream to-stream #")},
	{"short timers", survivesRestore, fromPlugin("to-timer", "timer", "t# 200 #")},
	{"tasks for a pool", survivesRestore, poolTasks},
	{"journal events", survivesRestore, journalEvents},
	{"sends on the bus", survivesRestart, busSends},
	{"appends to a stream", survivesRestart, streamAppends},
}

type workload struct {
	// write makes one write. An error fails the test.
	write func(round int) error
	// check checks that each of the rounds has taken effect exactly once.
	check func(n *node, rounds int) error
}

func counting(c *cluster, via *client.Client) workload {
	const keys = 8
	c.putPool("counting", client.PoolSpec{Module: "counter", Containers: 4})
	return workload{
		write: func(round int) error {
			call := client.Call{Pool: "counting", Method: "add", Key: fmt.Sprint(round % keys)}
			reply, err := via.Call(c.Context(), call)
			want := fmt.Sprint(round/keys + 1)
			if err == nil && string(reply.Body) != want {
				return fmt.Errorf("the count is %s, not %s", reply.Body, want)
			}
			return err
		},
		check: func(n *node, rounds int) error {
			var counts [keys]int
			for round := range rounds {
				counts[round%keys]++
			}
			return n.expectNumbers("counting", "get", counts[:])
		},
	}
}

// expectNumbers checks that a method gives want[i] for the key i.
func (n *node) expectNumbers(pool, method string, want []int) error {
	for key, number := range want {
		err := n.expectReply(fmt.Sprint(number), pool, method, fmt.Sprint(key), "{}")
		if err != nil {
			return err
		}
	}
	return nil
}

func transfers(c *cluster, via *client.Client) workload {
	const accounts, opening = 7, 1_000_000_000
	c.nodes[0].oldCLI("pool", "create", "accounts", "-f", "examples/accounts/pool.yaml", "--containers", "4")
	for _, account := range numbers(accounts) {
		c.call("accounts", "deposit", account, fmt.Sprintf(`{"amount":%d}`, opening))
	}
	// The amounts all differ, so that a lost transfer and a doubled one don't cancel out.
	transfer := func(round int) (from, to, amount int) { return round % accounts, (round + 3) % accounts, round + 1 }
	return workload{
		write: func(round int) error {
			from, to, amount := transfer(round)
			order := fmt.Appendf(nil, `{"to":"%d","amount":%d}`, to, amount)
			call := client.Call{Pool: "accounts", Method: "transfer", Key: fmt.Sprint(from), Body: order}
			_, err := via.Call(c.Context(), call)
			return err
		},
		check: func(n *node, rounds int) error {
			balances := slices.Repeat([]int{opening}, accounts)
			for round := range rounds {
				from, to, amount := transfer(round)
				balances[from] -= amount
				balances[to] += amount
			}
			return n.expectNumbers("accounts", "balance", balances)
		},
	}
}

// fromPlugin calls a method of the probe that posts the round's number, for which # stands in the body.
// The pool subscribes to the topic and the stream of its own name, so every number comes back to its inbox.
func fromPlugin(pool, method, body string) func(*cluster, *client.Client) workload {
	return func(c *cluster, via *client.Client) workload {
		channels := client.Channels{pool, "stream:" + pool}
		allow := client.Allow{Publish: channels}
		c.putPool(pool, client.PoolSpec{Module: "probe", Containers: 1, Subscribe: channels, Allow: allow})
		return workload{
			write: func(round int) error {
				numbered := strings.ReplaceAll(body, "#", fmt.Sprint(round))
				_, err := via.Call(c.Context(), client.Call{Pool: pool, Method: method, Body: []byte(numbered)})
				return err
			},
			check: func(n *node, rounds int) error { return n.expectInbox(pool, numbers(rounds)...) },
		}
	}
}

func poolTasks(c *cluster, via *client.Client) workload {
	c.putPool("worker", client.PoolSpec{Module: "counter", Containers: 1, Skills: []string{"add"}})
	return workload{
		write: func(round int) error {
			_, err := via.Submit(c.Context(), client.TaskSpec{Skill: "add", Payload: fmt.Append(nil, round+1)})
			return err
		},
		check: func(n *node, rounds int) error {
			return n.expectReply(fmt.Sprint(rounds*(rounds+1)/2), "worker", "get", "", "")
		},
	}
}

// These events are from 2022, so that they change no summary of those that fillJournal stored.
func journalEvents(c *cluster, via *client.Client) workload {
	start := time.Date(2022, 6, 1, 0, 0, 0, 0, time.UTC)
	return workload{
		write: func(round int) error {
			at := start.Add(time.Duration(round) * time.Second)
			_, err := via.Ingest(c.Context(), []client.Event{{SessionID: "load", Time: at, Text: fmt.Sprint(round)}})
			return err
		},
		check: func(n *node, rounds int) error {
			var texts []string
			query := client.EventQuery{SessionID: "load"}
			for {
				page, err := n.Events(c.Context(), query)
				if err != nil {
					return err
				}
				for _, event := range page.Events {
					texts = append(texts, event.Text)
				}
				if page.Next == "" {
					return sameList("the journal", texts, numbers(rounds))
				}
				query.After = page.Next
			}
		},
	}
}

// everything is a page that holds all that a workload writes.
var everything = client.Read{Limit: 100_000}

func busSends(c *cluster, _ *client.Client) workload {
	send := func(n *node, body []byte) error {
		_, err := n.Send(c.Context(), 0, "load", body)
		return err
	}
	return unrepeatable(c, send, func(n *node) (bodies []string, err error) {
		messages, err := n.Messages(c.Context(), "load", everything)
		for _, message := range messages {
			bodies = append(bodies, string(message.Bytes()))
		}
		return bodies, err
	})
}

func streamAppends(c *cluster, _ *client.Client) workload {
	send := func(n *node, body []byte) error {
		_, err := n.Append(c.Context(), "load", body)
		return err
	}
	return unrepeatable(c, send, func(n *node) (bodies []string, err error) {
		messages, err := n.ReadStream(c.Context(), "load", everything)
		for _, message := range messages {
			bodies = append(bodies, string(message.Bytes()))
		}
		return bodies, err
	})
}

// unrepeatable is a workload of messages that have no idempotency key. One that a stopping node did
// not acknowledge may arrive or not, so the round goes on with a new message through the next node.
func unrepeatable(c *cluster, send func(*node, []byte) error, read func(*node) ([]string, error)) workload {
	var acknowledged []string
	return workload{
		write: func(round int) (err error) {
			for attempt := range c.nodes {
				body := fmt.Sprint(round, ".", attempt)
				err = send(c.nodes[(round+attempt)%len(c.nodes)], []byte(body))
				if err == nil {
					acknowledged = append(acknowledged, body)
					return nil
				}
			}
			return err
		},
		check: func(n *node, _ int) error {
			bodies, err := read(n)
			if err != nil {
				return err
			}
			arrived := map[string]bool{}
			for _, body := range bodies {
				if arrived[body] {
					return fmt.Errorf("message %s has arrived twice", body)
				}
				arrived[body] = true
			}
			for _, body := range acknowledged {
				if !arrived[body] {
					return fmt.Errorf("message %s has not arrived", body)
				}
			}
			return nil
		},
	}
}
