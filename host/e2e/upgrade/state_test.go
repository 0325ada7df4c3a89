//go:build unix

package upgrade

import (
	"fmt"
	"strings"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func fillState(c *cluster) stored {
	random := testkit.Random(c.T)
	letters := func(size int) string {
		text := make([]byte, size)
		for i := range text {
			text[i] = 'a' + byte(random.IntN(26))
		}
		return string(text)
	}
	// The store keeps large values apart from their keys.
	values := map[string]string{
		"small": "tiny", "binary\xff\x00": "\x00\xfe", "medium": letters(20_000), "large": letters(1 << 20),
	}
	c.putPool("values", client.PoolSpec{Module: "probe", Containers: 1})
	c.call("values", "put", "", "small=overwritten,removed=soon")
	for key, value := range values {
		c.call("values", "put", "", key+"="+value)
	}
	c.call("values", "put", "", "removed")
	values["removed"] = ""

	const buckets = 8
	c.putPool("settings", client.PoolSpec{Module: "kv", Containers: 4})
	for _, bucket := range numbers(buckets) {
		c.call("settings", "put", bucket, `{"name":"theme","value":"light"}`)
		c.call("settings", "put", bucket, `{"name":"theme","value":`+bucket+`}`)
	}

	return stored{
		check: func(n *node) error {
			for key, value := range values {
				err := n.expectReply(value, "values", "read", "", key)
				if err != nil {
					return err
				}
			}
			// Each key must also still hash to the container that has it.
			for _, bucket := range numbers(buckets) {
				err := n.expectReply(`{"value":`+bucket+`,"revision":2}`, "settings", "get", bucket, `{"name":"theme"}`)
				if err != nil {
					return err
				}
			}
			return n.expectOneInit("values")
		},
		resume: func(c *cluster) {
			const swap = `{"name":"theme","value":"dark","if_revision":2}`
			testkit.Check(c.T, c.nodes[0].expectReply(`{"value":"dark","revision":3}`, "settings", "put", "0", swap))
		},
	}
}

// expectOneInit checks that the node has not taken a container of the probe for new, or its module for changed.
func (n *node) expectOneInit(pool string) error {
	reply, err := n.Call(n.c.Context(), client.Call{Pool: pool, Method: "read", Body: []byte("events")})
	if err != nil {
		return err
	}
	events := string(reply.Body)
	if strings.Count(events, "init;") != 1 || strings.Contains(events, "upgrade") {
		return fmt.Errorf("%s has run the callbacks %s", pool, events)
	}
	return nil
}

func fillStoredReplies(c *cluster) stored {
	c.putPool("replies", client.PoolSpec{Module: "counter", Containers: 1})
	call := client.Call{Pool: "replies", Method: "add", Body: []byte("41"), IdempotencyKey: "order-7"}
	must(c.api.Call(c.Context(), call))(c)
	c.call("replies", "add", "", "1")
	return stored{check: func(n *node) error {
		reply, err := n.Call(c.Context(), call)
		if err != nil {
			return err
		}
		if !reply.Replayed || string(reply.Body) != "41" {
			return fmt.Errorf("the repeated call gave %q, replayed: %v", reply.Body, reply.Replayed)
		}
		return n.expectReply("42", "replies", "get", "", "")
	}}
}
