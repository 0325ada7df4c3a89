package host_test

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestSixtyFourClientsOnOneKey(t *testing.T) {
	n := start(t, host.Config{Data: t.TempDir()})
	n.upload("counter", testkit.Plugin(t, "examples/counter"))
	n.pool("c", client.PoolSpec{Module: "counter"})
	const clients, each = 64, 40
	var seen sync.Map
	var group sync.WaitGroup
	for range clients {
		group.Go(func() {
			for range each {
				added, err := n.try("c", "add", "hot", "")
				read, readErr := n.try("c", "get", "hot", "")
				a, _ := strconv.Atoi(added)
				r, _ := strconv.Atoi(read)
				if _, repeated := seen.LoadOrStore(a, true); repeated || r < a || err != nil || readErr != nil {
					t.Errorf("add gave %q (repeated: %v, %v), then get gave %q (%v)", added, repeated, err, read, readErr)
					return
				}
			}
		})
	}
	group.Wait()
	n.expect(strconv.Itoa(clients*each), "c", "get", "hot", "")
}

func TestCalls(t *testing.T) {
	skipIfShort(t)
	shared := start(t, host.Config{Data: t.TempDir()})
	shared.upload("probe", testkit.Probe(t))
	run := func(name string, spec client.PoolSpec, test func(*testing.T, node)) {
		t.Run(name, func(t *testing.T) {
			n := node{shared.Client, shared.host, t}
			spec.Module = "probe"
			n.pool("p", spec)
			n.expect("0", "p", "get", "k", "") // the last pool of this name left nothing
			test(t, n)
			testkit.Check(t, n.DeletePool(t.Context(), "p"))
		})
	}

	run("context and routing", client.PoolSpec{Containers: 7, Config: client.PluginConfig{"a": "b"}}, func(t *testing.T, n node) {
		for _, key := range []string{"", "k", "a b&c=é/%"} {
			want := int(xxhash.Sum64String(key) % 7)
			reply, err := n.Call(t.Context(), client.Call{Pool: "p", Method: "context", Key: key, Body: []byte("a"), IdempotencyKey: "id" + key})
			if err != nil || reply.Container != want || reply.Node != 1 || string(reply.Body) != fmt.Sprintf("p %d/7 node 1 v1 %s id%s b", want, key, key) {
				t.Errorf("key %q gave %s from %d, %v", key, reply.Body, reply.Container, err)
			}
		}
		big := strings.Repeat("\x00\xff", 2<<20)
		n.expect(big, "p", "echo", "", big)
		_, err := n.try("p", "echo", "", big+"x")
		refused(t, err, client.TooLarge, "4MiB")
		_, err = n.try("p", "echo", strings.Repeat("k", 1025), "")
		refused(t, err, client.TooLarge, "1024")
		_, err = n.try("p", "no/such", "", "")
		refused(t, err, client.NotFound, `no method "no/such"; it has: add, `)
	})

	run("idempotency", client.PoolSpec{}, func(t *testing.T, n node) {
		call := client.Call{Pool: "p", Method: "add", Key: "k", IdempotencyKey: "once"}
		var group sync.WaitGroup
		for range 32 {
			group.Go(func() {
				if reply, err := n.Call(t.Context(), call); string(reply.Body) != "1" {
					t.Errorf("a repeat gave %q, %v", reply.Body, err)
				}
			})
		}
		group.Wait()
		if reply, _ := n.Call(t.Context(), call); !reply.Replayed {
			t.Error("the repeat is not marked")
		}
		call.Body = []byte("other")
		_, err := n.Call(t.Context(), call)
		refused(t, err, client.Conflict, "Idempotency-Key")
		n.expect("1", "p", "get", "k", "")
	})

	run("state follows a model", client.PoolSpec{Containers: 1}, func(t *testing.T, n node) {
		random, model := testkit.Random(t), map[string]string{}
		for step := range 300 {
			key := fmt.Sprintf("m%02d", random.IntN(60))
			if random.IntN(3) == 0 {
				n.expect("", "p", "put", "", key)
				delete(model, key)
			} else {
				model[key] = strings.Repeat(strconv.Itoa(step), random.IntN(5000)) // enough for checkpoints
				n.expect("", "p", "put", "", key+"="+model[key])
			}
			prefix, want := key[:1+random.IntN(3)], ""
			for _, key := range slices.Sorted(maps.Keys(model)) {
				if strings.HasPrefix(key, prefix) {
					want += key + "=" + model[key] + ","
				}
			}
			n.expect(want, "p", "scan", "", prefix)
		}
	})

	run("clock, randomness, no files, logs", client.PoolSpec{}, func(t *testing.T, n node) {
		before := time.Now().Unix()
		text, _ := n.try("p", "now", "", "")
		if now, _ := strconv.ParseInt(text, 10, 64); now < before || now > time.Now().Unix() {
			t.Errorf("the guest's clock says %s", text)
		}
		a, _ := n.try("p", "random", "a", "")
		if b, _ := n.try("p", "random", "b", ""); a == b {
			t.Errorf("two instances drew %q", a)
		}
		_, err := n.try("p", "file", "", testkit.Root()+"/go.mod")
		refused(t, err, client.PluginError, "go.mod")
		n.expect("", "p", "log", "", "hi")
		page, err := n.Logs(t.Context(), "p", 0, 10, 0)
		testkit.Check(t, err)
		var got []string
		for _, line := range page.Lines {
			got = append(got, line.Level+" "+line.Text)
		}
		if !slices.Equal(got, []string{"warn hi", "info out hi", "error err hi"}) {
			t.Errorf("the log is %q", got)
		}
		if pool, _ := n.Pool(t.Context(), "p"); pool.Metrics["logged"] != 1 {
			t.Errorf("the metrics are %v", pool.Metrics)
		}
	})

	type abuse struct {
		method string
		code   client.Code
		text   string
	}
	commitsNothing := func(abuses ...abuse) func(*testing.T, node) {
		return func(t *testing.T, n node) {
			n.expect("1", "p", "add", "k", "")
			for _, a := range abuses {
				_, err := n.try("p", a.method, "k", "boom")
				refused(t, err, a.code, a.text)
				n.expect("1", "p", "get", "k", "")
			}
		}
	}
	run("failures commit nothing", client.PoolSpec{Limits: client.Limits{Timeout: client.Duration(time.Minute)}}, commitsNothing(
		abuse{"fail", client.PluginError, "boom"},
		abuse{"panic", client.PluginTrap, "boom"},
		abuse{"recurse", client.PluginTrap, "stack overflow"},
		abuse{"hog", client.PluginTrap, "64MiB"},
		abuse{"exit", client.PluginTrap, "exit"},
		abuse{"flood_log", client.TooLarge, "1MiB"},
		abuse{"flood_stdout", client.TooLarge, "1MiB"},
		abuse{"flood_output", client.TooLarge, "4MiB"},
		abuse{"flood_keys", client.TooLarge, "10000"},
		abuse{"flood_state", client.TooLarge, "8MiB"},
	))
	run("time-outs commit nothing", client.PoolSpec{Limits: client.Limits{Timeout: client.Duration(time.Second)}}, commitsNothing(
		abuse{"spin", client.PluginTimeout, "1s"},
		abuse{"sleep", client.PluginTimeout, "1s"},
	))
}
