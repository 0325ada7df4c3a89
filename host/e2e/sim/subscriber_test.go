package sim

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// expectGap holds a subscriber to having taken the first of some labels, and having one gap for all the others.
func (p post) expectGap(pool string, all []string) client.DeadLetter {
	p.t.Helper()
	gap := p.expectLetters(pool, 1)[0]
	if gap.Gap <= 0 || gap.Gap >= int64(len(all)) || !strings.Contains(gap.Reason, fmt.Sprint(gap.Gap, " messages")) {
		p.t.Fatalf("of %d messages the gap is %+v", len(all), gap)
	}
	p.expectTaken(pool, all[:len(all)-int(gap.Gap)]...)
	return gap
}

func TestASubscriptionPastItsBacklogAloneGetsAGap(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		for _, source := range []string{"topic", "stream"} {
			busy, quiet := source+":busy", source+":quiet"
			sick, healthy := "sick-"+source, "healthy-"+source
			p.pool("from", client.PoolSpec{})
			p.pool(sick, client.PoolSpec{Subscribe: client.Channels{busy, quiet}, Limits: client.Limits{Backlog: 16 << 10}})
			p.pool(healthy, client.PoolSpec{Subscribe: client.Channels{busy}})
			p.cure(healthy)
			all := labels(0, 100, wasmtest.FailsAlways)
			for _, label := range all {
				p.do("from", publishing(source, "busy", label))
			}
			p.expectTaken(healthy, all...)
			time.Sleep(10 * time.Second)
			first := label(100, wasmtest.TakesAtOnce)
			p.do("from", publishing(source, "quiet", first))
			p.expectTaken(sick, first)
			if from, to := p.describe("from"), p.describe(sick); from.Backlog.Messages != 0 || to.Backlog.Messages == 0 {
				t.Errorf("the publisher has %+v, and the subscriber %+v", from.Backlog, to.Backlog)
			}

			p.cure(sick)
			gap := p.expectGap(sick, append([]string{first}, all...))
			if result, err := p.via.RetryDeadLetters(p.alive, sick, gap.ID); result.Failed != 1 || gap.Topic != "busy" {
				t.Errorf("the retry of %+v gave %+v, %v", gap, result, err)
			}
			if result, err := p.via.DiscardAllDeadLetters(p.alive, sick); result.Done != 1 || p.describe(sick).DeadLetters != 0 {
				t.Errorf("discarding the gap gave %+v, %v", result, err)
			}
		}
	})
}

// With one replica of each group, a subscriber is out of reach for as long as its node is.
func TestASubscriberOutOfReachHoldsUpNobody(t *testing.T) {
	t.Parallel()
	onCalmClusterOf(t, 3, 1, func(t *testing.T, s *storm) {
		p := s.newPost(s.machines[0].direct)
		subscribe := client.Channels{"news"}
		pools := map[string]client.PoolSpec{
			"from": {}, "near": {Subscribe: subscribe},
			"far": {Subscribe: subscribe}, "far-small": {Subscribe: subscribe, Limits: client.Limits{Backlog: 16 << 10}},
		}
		// Pools take the groups in turn, and the first two are on different nodes.
		var away *machine
		for _, name := range []string{"from", "far", "near", "far-small"} {
			p.pool(name, pools[name])
		}
		for _, m := range s.members() {
			if m.run.Load().nodeID() == p.describe("far").Placement[0].Node {
				away = m
			}
			if m.run.Load().nodeID() == p.describe("from").Placement[0].Node {
				p.via = m.direct
			}
		}
		s.change(func(w *weather) { w.paused[away.index] = true })
		all := labels(0, 100, wasmtest.TakesAtOnce)
		for _, label := range all {
			p.do("from", publishing("topic", "news", label))
		}
		p.expectTaken("near", all...)
		time.Sleep(time.Minute)
		if from, far := p.describe("from"), p.describe("far"); from.Backlog.Messages != 0 || far.Backlog.Messages != 100 || !far.Partial {
			t.Errorf("the publisher has %+v, and the subscriber %+v", from.PoolUsage, far.PoolUsage)
		}
		s.change(func(w *weather) { w.paused[away.index] = false })
		p.expectTaken("far", all...)
		p.await("all are taken or in the gap", func() error {
			taken, _ := p.taken("far-small")
			letters, err := p.letters("far-small")
			if len(letters) != 1 || len(taken)+int(letters[0].Gap) != len(all) || !slices.IsSorted(taken) {
				return fmt.Errorf("it has taken %d, and has the letters %+v, %w", len(taken), letters, err)
			}
			return nil
		})
	})
}

func TestDeletingAPoolLosesNoMessageFromItOrForIt(t *testing.T) {
	withPost(t, 3, func(t *testing.T, _ *storm, p post) {
		p.pool("gone", client.PoolSpec{})
		p.pool("stays", client.PoolSpec{Subscribe: client.Channels{"stream:log"}})
		sent, owed := labels(0, 300, wasmtest.FailsAlways), labels(300, 305, wasmtest.FailsAlways)
		for _, label := range sent {
			p.do("gone", sending("stays", "", label))
		}
		for _, label := range owed {
			p.do("stays", sending("gone", "", label))
		}
		testkit.Check(t, p.via.DeletePool(p.alive, "gone"))
		letters := p.expectLetters("stays", len(owed))
		if l := letters[0]; l.To != "gone/0" || l.Reason != "the pool was deleted" || labelOf(l) != owed[0] {
			t.Errorf("the first letter is %+v", l)
		}
		if result, err := p.via.RetryAllDeadLetters(p.alive, "stays"); result.Failed != len(owed) || result.Failures[0].Error.Code != client.NotFound {
			t.Errorf("a retry for a pool that is gone gave %+v, %v", result, err)
		}
		p.cure("stays")
		p.expectTaken("stays", sent...)

		p.pool("gone", client.PoolSpec{Containers: 2})
		p.cure("gone")
		if result, err := p.via.RetryAllDeadLetters(p.alive, "stays"); result.Done != len(owed) {
			t.Errorf("a retry for a new pool of that name gave %+v, %v", result, err)
		}
		p.expectTaken("gone", owed...)
	})
}

func TestLettersAndBacklogsOutliveTheirNodeAndARestore(t *testing.T) {
	withPost(t, 3, func(t *testing.T, s *storm, p post) {
		p.pool("p", client.PoolSpec{Subscribe: client.Channels{"stream:log"}})
		parked, waiting := labels(0, 2, wasmtest.FailsForGood), labels(2, 6, wasmtest.FailsAlways)
		p.do("p", sending("p", "", parked[0]))
		p.expectLetters("p", 1)
		p.do("p", setting(time.Now(), parked[1]))
		for _, label := range waiting {
			p.do("p", publishing("stream", "log", label))
		}
		letters := p.expectLetters("p", 2)
		time.Sleep(5 * time.Second)

		file, err := p.via.Backup(p.alive)
		testkit.Check(t, err)
		data, err := io.ReadAll(file)
		testkit.Check(t, err)
		testkit.Check(t, file.Close())
		node, restored := s.restore(data)
		defer func() { testkit.Check(t, node.Close()) }()

		owner := p.describe("p").Placement[0].Node
		left := slices.DeleteFunc(s.members(), func(m *machine) bool { return m.run.Load().nodeID() == owner })
		s.machines[slices.IndexFunc(s.machines, func(m *machine) bool { return m.run.Load().nodeID() == owner })].retired.Store(true)
		testkit.Check(t, left[0].direct.RemoveNode(p.alive, owner))
		s.replicas = 2
		s.checkSettles()

		for _, p := range []post{{s.world, left[0].direct}, {s.world, restored}} {
			spool, err := p.via.Outbox(p.alive, "")
			if len(spool.DeadLetters) != 2 || spool.DeadLetters[0].Name != letters[0].Name {
				t.Fatalf("the bus's route shows %+v, %v", spool.DeadLetters, err)
			}
			p.cure("p")
			p.expectTaken("p", waiting...)
			testkit.Check(t, p.via.RetryLetter(p.alive, letters[0].Name))
			if result, err := p.via.RetryDeadLetters(p.alive, "p", letters[1].ID); result.Done != 1 {
				t.Errorf("the retry gave %+v, %v", result, err)
			}
			// In the restored cluster the stream starts again, at a time that the old one had passed.
			next := label(6, wasmtest.TakesAtOnce)
			p.do("p", publishing("stream", "log", next))
			p.expectTaken("p", slices.Concat(waiting, parked, []string{next})...)
		}
	})
}

func TestAHealthySubscriberWithASmallBacklogMissesNothing(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		p.pool("from", client.PoolSpec{})
		old, slow := labels(0, 300, wasmtest.TakesAtOnce), labels(300, 340, wasmtest.TakesSlowly)
		for _, label := range old {
			p.do("from", publishing("stream", "log", label))
		}
		p.pool("to", client.PoolSpec{Subscribe: client.Channels{"stream:log", "news"}, Limits: client.Limits{Backlog: 16 << 10}})
		p.expectTaken("to", old...)
		for _, label := range slow {
			p.do("from", publishing("topic", "news", label))
		}
		p.expectTaken("to", append(old, slow...)...)
	})
}

func TestAWildcardSubscriptionIsBoundedToo(t *testing.T) {
	withPost(t, 1, func(t *testing.T, _ *storm, p post) {
		const limit = 64 << 10
		p.pool("from", client.PoolSpec{})
		p.pool("to", client.PoolSpec{Subscribe: client.Channels{"room*"}, Limits: client.Limits{Backlog: limit}})
		for i, label := range labels(0, 200, wasmtest.FailsAlways) {
			p.do("from", publishing("topic", fmt.Sprint("room", i), strings.Repeat("x", 4000)+label))
		}
		time.Sleep(time.Minute)
		// Twice the limit may wait in its backlog, and as much again at the publisher. Each gap adds a small record there.
		if waiting := p.describe("to").Backlog; waiting.Bytes > 5*limit {
			t.Errorf("its backlog is %+v", waiting)
		}
		p.cure("to")
		p.await("all are taken or in a gap", func() error {
			taken, _ := p.taken("to")
			letters, err := p.letters("to")
			count := int64(len(taken))
			for _, letter := range letters {
				count += letter.Gap
			}
			if count != 200 {
				return fmt.Errorf("%d are: %w", count, err)
			}
			return nil
		})
	})
}
