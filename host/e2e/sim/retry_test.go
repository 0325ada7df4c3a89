package sim

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// These tests take minutes of simulated time.

func withPost(t *testing.T, size int, test func(*testing.T, *storm, post)) {
	t.Parallel()
	onCalmCluster(t, size, func(t *testing.T, s *storm) { test(t, s, s.newPost(s.patient(0))) })
}

func (p post) failures(pool string) int {
	page, err := p.via.Logs(p.alive, pool, 0, 1000, 0)
	testkit.Check(p.t, err)
	return len(slices.DeleteFunc(page.Lines, func(line client.LogLine) bool { return !strings.Contains(line.Text, "failed: it is sick") }))
}

func TestAnOutageShorterThanThePolicyParksNothingAndShows(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		p.pool("from", client.PoolSpec{})
		p.pool("to", client.PoolSpec{})
		message, behind, timer, other := label(1, wasmtest.FailsAlways), label(2, wasmtest.TakesAtOnce), label(3, wasmtest.FailsAlways), label(4, wasmtest.TakesAtOnce)
		began := time.Now()
		p.do("from", sending("to", "", message))
		p.do("from", sending("to", "", behind))
		p.do("to", setting(began, timer))
		p.do("to", setting(began.Add(9*time.Minute), other))
		time.Sleep(9*time.Minute + 100*time.Millisecond)
		if taken, _ := p.taken("to"); !slices.Equal(taken, []string{other}) {
			t.Errorf("beside a failing timer, and behind a failing message, it has taken %v", taken)
		}

		from, to := p.describe("from"), p.describe("to")
		if from.Backlog.Messages != 2 || from.Backlog.Oldest.Sub(began) > time.Second || !strings.Contains(from.Backlog.LastError, "it is sick") {
			t.Errorf("the sender has %+v", from.PoolUsage)
		}
		if to.Backlog.Messages != 1 || to.DeadLetters != 0 || !strings.Contains(strings.Join(to.Warnings, ""), "it is sick") {
			t.Errorf("the receiver has %+v, and warns of %q", to.PoolUsage, to.Warnings)
		}
		if backlog, err := p.via.Backlog(p.alive, "from"); len(backlog.Lanes) != 1 || backlog.Lanes[0].To != "to/0" {
			t.Errorf("the sender's lanes are %+v, %v", backlog.Lanes, err)
		}

		p.cure("to")
		time.Sleep(16 * time.Second)
		if taken, _ := p.taken("to"); len(taken) != 4 || slices.Index(taken, message) > slices.Index(taken, behind) {
			t.Errorf("one pause after the cure it has taken %v", taken)
		}
		for _, pool := range []client.Pool{p.describe("from"), p.describe("to")} {
			if pool.Backlog != (client.Backlog{}) || pool.Warnings != nil {
				t.Errorf("%s still has %+v, and warns of %q", pool.Name, pool.Backlog, pool.Warnings)
			}
		}
	})
}

func TestMessagesAndTimersAreParkedAsThePolicySays(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		second := client.Duration(time.Second)
		for i, c := range []struct {
			retry    client.Retry
			kind     byte
			attempts int
			after    time.Duration
		}{
			{client.Retry{}, wasmtest.FailsAlways, 48, 10 * time.Minute},
			{client.Retry{Attempts: 6}, wasmtest.FailsAlways, 6, 3100 * time.Millisecond},
			{client.Retry{For: 10 * second, MaxDelay: second}, wasmtest.FailsAlways, 14, 10 * time.Second},
			{client.Retry{}, wasmtest.FailsForGood, 1, 0},
			{client.Retry{Attempts: 3}, wasmtest.AsksToWait, 3, 2 * wasmtest.AskedWait},
		} {
			name, began := fmt.Sprint("p", i), time.Now()
			p.pool(name, client.PoolSpec{Retry: c.retry, Subscribe: client.Channels{name}})
			p.do(name, sending(name, "", label(1, c.kind)))
			p.do(name, publishing("topic", name, label(2, c.kind)))
			p.do(name, setting(time.Now(), label(3, c.kind)))
			time.Sleep(c.after)
			for _, letter := range p.expectLetters(name, 3) {
				late := letter.Time.Sub(began) - c.after
				if letter.Attempts != c.attempts || late < 0 || late > 2*time.Second || letter.Reason != "it is sick" || letter.To != name+"/0" {
					t.Errorf("under %+v a letter came %s late: %+v", c.retry, late, letter)
				}
			}
			if failures := p.failures(name); failures != 3*c.attempts {
				t.Errorf("under %+v three were tried %d times in all", c.retry, failures)
			}
		}
	})
}

func TestAPoolAtItsStorageLimitIsWaitedFor(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		spec := client.PoolSpec{Retry: client.Retry{Attempts: 1}, Limits: client.Limits{Storage: 100}}
		p.pool("from", client.PoolSpec{})
		p.pool("to", spec)
		all := labels(0, 10, wasmtest.TakesAtOnce)
		for _, label := range all {
			p.do("from", sending("to", "", label))
		}
		time.Sleep(20 * time.Minute)
		p.expectTaken("to", all[:6]...) // 16 bytes each, and 4 for the count
		if to := p.describe("to"); to.StoredBytes != 100 || to.DeadLetters != 0 || !strings.Contains(to.Backlog.LastError, "limits.storage") {
			t.Errorf("the receiver has %+v", to.PoolUsage)
		}
		spec.Limits.Storage = 0
		p.pool("to", spec)
		p.expectTaken("to", all...)
	})
}

func TestAStorageLimitHoldsAcrossNodesAndAFailover(t *testing.T) {
	withPost(t, 3, func(t *testing.T, s *storm, p post) {
		const limit = 20_000
		p.load("marker", modules["marker"], client.PoolSpec{Containers: 6, Limits: client.Limits{Storage: limit}, Allow: client.Allow{Send: []string{"*"}}})
		p.pool("well", client.PoolSpec{})
		p.cure("well")
		fill := func() {
			for i := 0; ; i++ {
				due := binary.LittleEndian.AppendUint64(nil, uint64(time.Now().Add(time.Hour).UnixNano()))
				err := p.try("marker", fmt.Sprint(i), append(due, abi.Marshal(&abi.Outgoing{Pool: "well", Body: []byte(label(i, '.'))})...))
				if client.CodeOf(err) == client.DiskFull {
					return
				}
				testkit.Check(t, err)
			}
		}
		fill()
		full := p.describe("marker")
		if full.StoredBytes < limit-200 || full.StoredBytes > limit+limit/8 {
			t.Errorf("it was refused at %+v", full.PoolUsage)
		}
		s.change(func(w *weather) { w.paused[2] = true })
		time.Sleep(20 * time.Second)
		fill()
		if after := p.describe("marker"); after.StoredBytes != full.StoredBytes || after.Partial {
			t.Errorf("it had %d bytes, and after a failover %+v", full.StoredBytes, after.PoolUsage)
		}
		s.change(func(w *weather) { w.paused[2] = false })
	})
}

func TestAPauseThatAMoveCutsShortDoesNotCount(t *testing.T) {
	withPost(t, 3, func(t *testing.T, _ *storm, p post) {
		p.pool("p", client.PoolSpec{Retry: client.Retry{For: client.Duration(2 * time.Minute)}})
		began := time.Now()
		p.do("p", sending("p", "", label(1, wasmtest.AsksToWait)))
		p.do("p", setting(began, label(2, wasmtest.AsksToWait)))
		for range 4 {
			time.Sleep(time.Second)
			_, err := p.via.Migrate(p.alive, "p", 0, p.describe("p").Placement[0].Node%3+1)
			testkit.Check(t, err)
		}
		for _, letter := range p.expectLetters("p", 2) {
			if after := letter.Time.Sub(began); after < 2*time.Minute {
				t.Errorf("%s was parked after %s", letter.ID, after)
			}
		}
	})
}

func TestANewSpecEndsALongPause(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		retry := client.Retry{For: client.Duration(48 * time.Hour), MaxDelay: client.Duration(time.Hour)}
		p.pool("p", client.PoolSpec{Retry: retry})
		p.do("p", sending("p", "", label(1, wasmtest.FailsAlways)))
		p.do("p", setting(time.Now(), label(2, wasmtest.FailsAlways)))
		time.Sleep(14 * time.Minute) // the 14th attempt has just failed, and the next is 13 minutes away
		p.cure("p")
		time.Sleep(time.Minute)
		before, _ := p.taken("p")
		p.pool("p", client.PoolSpec{Retry: retry, Config: client.PluginConfig{"mended": "yes"}})
		time.Sleep(16 * time.Second)
		if after, _ := p.taken("p"); len(before) != 0 || len(after) != 2 || p.failures("p") != 2*14 {
			t.Errorf("it had taken %v, and then %v, after %d failures", before, after, p.failures("p"))
		}
	})
}

func TestAMessageThatCanNeverFitItsPoolIsParked(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		p.pool("p", client.PoolSpec{Limits: client.Limits{Storage: 10}})
		p.do("p", sending("p", "", label(1, wasmtest.TakesAtOnce)))
		if letter := p.expectLetters("p", 1)[0]; letter.Attempts != 1 || !strings.Contains(letter.Reason, "whole limits.storage") {
			t.Errorf("the letter is %+v", letter)
		}
	})
}

func TestAContainerThatMovesAwayAndBackKeepsNoOldPause(t *testing.T) {
	withPost(t, 3, func(t *testing.T, _ *storm, p post) {
		awayAndBack := func(pool string, away time.Duration) {
			home := p.describe(pool).Placement[0].Node
			time.Sleep(time.Second)
			_, err := p.via.Migrate(p.alive, pool, 0, home%3+1)
			testkit.Check(t, err)
			time.Sleep(away)
			_, err = p.via.Migrate(p.alive, pool, 0, home)
			testkit.Check(t, err)
		}
		const policy = 2 * time.Minute
		p.pool("p", client.PoolSpec{Retry: client.Retry{For: client.Duration(policy)}})
		began := time.Now()
		p.do("p", sending("p", "", label(1, wasmtest.AsksToWait)))
		p.do("p", setting(began, label(2, wasmtest.AsksToWait)))
		awayAndBack("p", 42*time.Second)
		for _, letter := range p.expectLetters("p", 2) {
			if after := letter.Time.Sub(began); after < policy {
				t.Errorf("%s was parked after %s", letter.ID, after)
			}
		}
	})
}
