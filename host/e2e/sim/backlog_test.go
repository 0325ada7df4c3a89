package sim

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// give puts a message on a topic or a stream over the API.
func (p post) give(source, name, body string) {
	p.t.Helper()
	var err error
	if source == "stream" {
		_, err = p.via.Append(p.alive, name, []byte(body))
	} else {
		_, err = p.via.Send(p.alive, 0, name, []byte(body))
	}
	testkit.Check(p.t, err)
}

// expectTakenWithin holds a pool to taking one label in some simulated time.
func (p post) expectTakenWithin(pool, label string, limit time.Duration) {
	p.t.Helper()
	time.Sleep(limit)
	if taken, _ := p.taken(pool); !slices.Contains(taken, label) {
		p.t.Errorf("pool %s has not taken %q within %s", pool, label, limit)
	}
}

// expectTakenOrMissed holds a pool to having taken count messages, each once, or having them in its gaps. It gives those.
func (p post) expectTakenOrMissed(pool string, count int) (missed int) {
	p.t.Helper()
	letters, err := p.letters(pool)
	testkit.Check(p.t, err)
	for _, letter := range letters {
		missed += int(letter.Gap)
	}
	taken, _ := p.taken(pool)
	slices.Sort(taken)
	if distinct := len(slices.Compact(slices.Clone(taken))); distinct != len(taken) || len(taken)+missed != count {
		p.t.Errorf("of %d messages it has taken %d, %d distinct ones, and missed %d", count, len(taken), distinct, missed)
	}
	return missed
}

func forEachSource(t *testing.T, test func(t *testing.T, p post, source string)) {
	t.Parallel()
	for _, source := range []string{"topic", "stream"} {
		t.Run(source, func(t *testing.T) {
			withPost(t, 1, func(t *testing.T, _ *storm, p post) { test(t, p, source) })
		})
	}
}

// So many lanes wait for the one container that some give up as overloaded. That is no failure of their callbacks.
func TestSubscriptionsThatAreOnlySlowMissNothing(t *testing.T) {
	forEachSource(t, func(t *testing.T, p post, source string) {
		const rooms, count = 100, 600
		p.pool("to", client.PoolSpec{Subscribe: client.Channels{source + ":room*"}, Limits: client.Limits{Backlog: 256 << 10}})
		for i, label := range labels(0, count, wasmtest.TakesSlowly) {
			p.give(source, fmt.Sprint("room", i%rooms), strings.Repeat("x", 1000)+label)
		}
		time.Sleep(5 * time.Minute)
		if missed := p.expectTakenOrMissed("to", count); missed > 0 {
			t.Errorf("it has missed %d", missed)
		}
	})
}

func TestASubscriberAtItsStorageLimitMissesNothing(t *testing.T) {
	forEachSource(t, func(_ *testing.T, p post, source string) {
		spec := client.PoolSpec{Subscribe: client.Channels{source + ":log"}, Limits: client.Limits{Backlog: 16 << 10, Storage: 100}}
		p.pool("to", spec)
		all := labels(0, 200, wasmtest.TakesAtOnce)
		for _, label := range all {
			p.give(source, "log", label)
		}
		time.Sleep(10 * time.Second)
		spec.Limits.Storage = 0
		p.pool("to", spec)
		p.expectTaken("to", all...)
	})
}

func TestAFullSubscriptionHoldsUpNoOtherOfItsContainer(t *testing.T) {
	t.Parallel()
	for name, busy := range map[string]struct {
		kind               byte
		retry              client.Retry
		rooms, count, size int
	}{
		"slow":              {kind: wasmtest.TakesSlowly, rooms: 1, count: 250},
		"parks each":        {kind: wasmtest.FailsAlways, retry: client.Retry{Attempts: 5}, rooms: 1, count: 250},
		"one large message": {kind: wasmtest.FailsAlways, rooms: 1, count: 1, size: 40 << 10},
		"many that fail":    {kind: wasmtest.FailsAlways, rooms: 60, count: 60},
	} {
		t.Run(name, func(t *testing.T) {
			forEachSource(t, func(_ *testing.T, p post, source string) {
				subscribe := client.Channels{source + ":room*", source + ":quiet"}
				p.pool("to", client.PoolSpec{Retry: busy.retry, Subscribe: subscribe, Limits: client.Limits{Backlog: 16 << 10}})
				for i, label := range labels(0, busy.count, busy.kind) {
					p.give(source, fmt.Sprint("room", i%busy.rooms), strings.Repeat("x", busy.size)+label)
				}
				time.Sleep(10 * time.Second)
				quiet := label(1000, wasmtest.TakesAtOnce)
				p.give(source, "quiet", quiet)
				p.expectTakenWithin("to", quiet, 5*time.Second)
			})
		})
	}
}

func TestFullBacklogsThatMoveTakeEachMessageOnceOrCountIt(t *testing.T) {
	withPost(t, 3, func(t *testing.T, s *storm, p post) {
		const count = 400
		spec := client.PoolSpec{Containers: 2, Subscribe: client.Channels{"news", "alerts", "stream:log"}, Limits: client.Limits{Backlog: 8 << 10}}
		p.pool("from", client.PoolSpec{})
		p.pool("to", spec)
		kinds := []byte{wasmtest.TakesAtOnce, wasmtest.FailsAtTimes, wasmtest.TakesSlowly}
		for i := range count {
			label := label(i, kinds[i%len(kinds)])
			switch i % 4 {
			case 0:
				p.do("from", sending("to", fmt.Sprint(i), label))
			case 1:
				p.do("from", publishing("topic", "news", label))
			case 2:
				p.do("from", publishing("stream", "log", label))
			case 3:
				_, err := p.via.Send(p.alive, uint64(i%3+1), "alerts", []byte(label))
				testkit.Check(t, err)
			}
			if i%50 == 49 {
				_, _ = p.via.Migrate(p.alive, "to", i/50%2, uint64(i/50%3+1)) // it may be there already
				spec.Config = client.PluginConfig{"n": fmt.Sprint(i)}
				p.pool("to", spec)
			}
			if i%200 == 120 {
				s.change(func(w *weather) { w.paused[2] = true })
				time.Sleep(8 * time.Second)
				s.change(func(w *weather) { w.paused[2] = false })
				time.Sleep(3 * time.Second)
			}
		}
		time.Sleep(2 * time.Minute)
		p.expectTakenOrMissed("to", count)
	})
}

func TestANamedSubscriptionKeepsItsPaceBesideManyThatAreStuck(t *testing.T) {
	withPost(t, 1, func(_ *testing.T, _ *storm, p post) {
		p.pool("to", client.PoolSpec{Subscribe: client.Channels{"stream:room*", "stream:quiet"}, Limits: client.Limits{Backlog: 1 << 20}})
		for i, label := range labels(0, 60, wasmtest.FailsAlways) {
			p.give("stream", fmt.Sprint("room", i), strings.Repeat("x", 512<<10)+label)
		}
		time.Sleep(10 * time.Second)
		quiet := labels(1000, 1100, wasmtest.TakesAtOnce)
		for _, label := range quiet {
			p.give("stream", "quiet", label)
		}
		p.expectTakenWithin("to", quiet[len(quiet)-1], 30*time.Second)
	})
}
