//go:build unix

package cluster

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// upset kills and restarts nodes, and moves a pool's containers, at random.
func (c *cluster) upset(pool string, containers, rounds int) {
	random := testkit.Random(c.T)
	for range rounds {
		for range 4 {
			// It may be refused, or cut short, in the wake of a kill.
			_, _ = c.node(1+random.IntN(3)).Migrate(c.Context(), pool, random.IntN(containers), 1+random.Uint64N(3))
			time.Sleep(time.Duration(random.IntN(100)) * time.Millisecond)
		}
		victim := c.node(1 + random.IntN(3))
		if victim.crash(); random.IntN(2) == 0 {
			c.node(1+victim.id%3).awaitRecovery(pool, victim.id)
		}
		victim.start()
		c.awaitAllAlive()
	}
}

// busy runs work in some goroutines, each with its own number and count, for as long as during does.
func (c *cluster) busy(workers int, work func(via *client.Client, worker, round int) error, during func()) {
	var stop atomic.Bool
	var group sync.WaitGroup
	defer group.Wait()
	defer stop.Store(true)
	for worker := range workers {
		via := c.client(1 + worker%3)
		group.Go(func() {
			for round := 0; !stop.Load(); round++ {
				if err := work(via, worker, round); err != nil {
					c.Error(err)
					return
				}
				time.Sleep(2 * time.Millisecond)
			}
		})
	}
	during()
}

func TestAccountsKeepTheirTotalThroughKillsAndMigrations(t *testing.T) {
	c := processes(t, 3, nil)
	c.node(1).deploy("accounts", testkit.Plugin(t, "examples/accounts"), client.PoolSpec{Containers: 6, Allow: client.Allow{Send: []string{"accounts"}}})
	const accounts, each = 12, 1_000_000
	call := func(via *client.Client, method string, account int, body string) (int64, error) {
		reply, err := via.Call(c.Context(), client.Call{Pool: "accounts", Method: method, Key: strconv.Itoa(account), Body: []byte(body)})
		balance, _ := strconv.ParseInt(string(reply.Body), 10, 64)
		return balance, err
	}
	via := c.client(1)
	var want [accounts]atomic.Int64
	for account := range accounts {
		want[account].Store(must(call(via, "deposit", account, fmt.Sprintf(`{"amount":%d}`, each)))(c))
	}
	c.busy(6, func(via *client.Client, worker, round int) error {
		from, to, amount := (worker+round)%accounts, (worker+round*round/3)%accounts, int64(1+round%7)
		want[from].Add(-amount)
		want[to].Add(amount)
		_, err := call(via, "transfer", from, fmt.Sprintf(`{"to":"%d","amount":%d}`, to, amount))
		return err
	}, func() { c.upset("accounts", 6, 5) })
	for account := range accounts {
		var got int64
		testkit.Eventually(t, "all credits have arrived", func() bool {
			got = must(call(via, "balance", account, ""))(c)
			return got >= want[account].Load()
		})
		if got != want[account].Load() {
			t.Errorf("account %d holds %d, not %d", account, got, want[account].Load())
		}
	}
}

func TestSendsPublicationsAndTimersTakeEffectOnceAndInOrder(t *testing.T) {
	c := processes(t, 3, nil)
	c.node(1).deploy("probe", testkit.Probe(t), client.PoolSpec{
		Containers: 3, Subscribe: client.Channels{"news", "stream:log"},
		Allow: client.Allow{Send: []string{"probe"}, Publish: client.Channels{"news", "stream:log"}},
	})
	ways := []string{"send - k send", "publish topic news topic", "publish stream log stream", "timer t%d 300 timer"}
	var counts [4]int
	c.busy(4, func(via *client.Client, way, round int) error {
		method, body, _ := strings.Cut(strings.Replace(ways[way], "%d", strconv.Itoa(round), 1), " ")
		counts[way]++
		time.Sleep(10 * time.Millisecond)
		_, err := via.Call(c.Context(), client.Call{Pool: "probe", Method: method, To: fmt.Sprint("direct_id:", way%3), Body: fmt.Appendf(nil, "%s#%d", body, round)})
		return err
	}, func() { c.upset("probe", 3, 4) })

	via := c.client(1)
	for way, name := range []string{"send", "topic", "stream", "timer"} {
		var got []int
		testkit.Eventually(t, "every "+name+" has arrived", func() bool {
			got = nil
			for _, result := range must(via.Call(c.Context(), client.Call{Pool: "probe", Method: "read", To: "broadcast", Body: []byte("inbox")}))(c).Results {
				if result.Output != nil {
					for _, rest := range strings.Split(*result.Output, " "+name+"#")[1:] {
						got = append(got, must(strconv.Atoi(rest[:strings.Index(rest, ";")]))(c))
					}
				}
			}
			return len(got) >= counts[way]
		})
		for i, round := range got {
			if round != i || len(got) != counts[way] {
				t.Fatalf("of %d of %s, %d came, and number %d was %d", counts[way], name, len(got), i, round)
			}
		}
	}
	for _, n := range c.nodes {
		all := client.Read{Limit: 100_000}
		testkit.Eventually(t, "readers see them too", func() bool {
			return len(must(n.Messages(c.Context(), "news", all))(c)) >= counts[1] && len(must(n.ReadStream(c.Context(), "log", all))(c)) >= counts[2]
		})
		if topic, stream := must(n.Messages(c.Context(), "news", all))(c), must(n.ReadStream(c.Context(), "log", all))(c); len(topic) != counts[1] || len(stream) != counts[2] {
			t.Errorf("node %d has %d and %d messages, of %v", n.id, len(topic), len(stream), counts)
		}
	}
}

func TestTheBusAndStreamsNeedNoQuorum(t *testing.T) {
	c := processes(t, 2, nil)
	first, second := c.node(1), c.node(2)
	must(first.Append(c.Context(), "s", []byte("root")))(c)
	second.crash()
	for i := range 20 {
		must(first.Send(c.Context(), 2, "t", []byte(strconv.Itoa(i))))(c)
		must(first.Append(c.Context(), "s", []byte("left")))(c)
	}
	first.crash()
	second.start()
	for range 20 {
		must(second.Append(c.Context(), "s", []byte("right")))(c)
	}
	second.isolate()
	first.start()
	if spool := must(first.Outbox(c.Context(), ""))(c); len(spool.Outboxes) != 1 || spool.Outboxes[0].Count != 20 {
		t.Fatalf("after a restart the outbox is %+v", spool)
	}
	c.Heal()
	c.add(nil).start() // which has missed everything
	var orders []string
	for _, n := range c.nodes {
		var order []string
		testkit.Eventually(t, "the stream converges", func() bool {
			order = nil
			for _, m := range must(n.ReadStream(c.Context(), "s", client.Read{Ordered: true}))(c) {
				order = append(order, m.ID)
			}
			return len(order) == 41
		})
		orders = append(orders, fmt.Sprint(order))
	}
	if merge := must(c.node(3).Append(c.Context(), "s", nil))(c); len(slices.Compact(orders)) != 1 || len(merge.Parents) != 2 {
		t.Errorf("the orders differ, or the next message has the parents %v", merge.Parents)
	}
	testkit.Eventually(t, "the outbox empties", func() bool { return len(must(first.Outbox(c.Context(), ""))(c).Outboxes) == 0 })
	received := must(second.Messages(c.Context(), "t", client.Read{}))(c)
	for i := range 20 {
		if len(received) != 20 || *received[i].Body != strconv.Itoa(i) || received[i].From != 1 {
			t.Fatalf("node 2 received %+v", received)
		}
	}
}
