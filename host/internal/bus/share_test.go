package bus

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// copyFrom is a message as a pool's container publishes it. Its body starts with its id.
func copyFrom(pool, seq, size int) Message {
	id := fmt.Sprintf("%d.0/0/%d", pool, seq)
	return Message{ID: id, Kind: Echo, Topic: "t", Body: []byte(id + strings.Repeat(" ", size))}
}

func without(dead uint64) func(from, to uint64, frame []byte) []time.Duration {
	return func(from, to uint64, frame []byte) []time.Duration {
		if from == dead || to == dead {
			return nil
		}
		return online(from, to, frame)
	}
}

// publish waits through back-pressure, as the courier does.
func (m *mesh) publish(messages ...Message) {
	m.t.Helper()
	for range 600 {
		err := m.bus(1).Publish(messages...)
		if wire.CodeOf(err) != wire.Overloaded {
			testkit.Check(m.t, err)
			return
		}
		time.Sleep(100 * time.Millisecond)
	}
	m.t.Fatal("a publication is refused for good")
}

// letters gives node 1's gap letters by peer, and its other letters.
func (m *mesh) letters() (gaps map[uint64]Letter, others []Letter) {
	all, err := m.bus(1).Letters("", maxLetters)
	testkit.Check(m.t, err)
	gaps = map[uint64]Letter{}
	for _, letter := range all {
		if letter.Gap > 0 {
			gaps[letter.Peer] = letter
		} else {
			others = append(others, letter)
		}
	}
	return gaps, others
}

func TestADeadNodeGetsAGapAndStopsNoPublication(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.setCarry(without(3))
		for seq := range 50 {
			m.publish(copyFrom(1, seq, 10_000))
		}
		m.publish(copyFrom(2, 0, 10_000))
		testkit.Check(t, m.bus(1).Send(3, text("direct")))
		m.restart(1)
		m.setCarry(online)
		time.Sleep(time.Minute)

		gaps, others := m.letters()
		gap, late := gaps[3], m.inbox(3)
		if len(m.inbox(2)) != 51 || len(gaps) != 1 || len(others) != 0 || int(gap.Gap)+len(late) != 52 {
			t.Fatalf("node 2 has %d, and node 3 has %d with the gaps %+v", len(m.inbox(2)), len(late), gaps)
		}
		if !strings.HasPrefix(late[len(late)-2], "2.0/") || late[len(late)-1] != "direct" {
			t.Error("the flood left no room for the other pool, or for the direct message")
		}
		if !strings.Contains(gap.Reason, fmt.Sprint(gap.Gap, " in all")) {
			t.Errorf("the reason is %q", gap.Reason)
		}
		if err := m.bus(1).Send(gap.Peer, gap.Message); wire.CodeOf(err) != wire.Conflict {
			t.Errorf("a retry of the gap gave %v", err)
		}
		testkit.Check(t, m.bus(1).Discard(gap))
		if dead := m.bus(1).dead; dead.count.Total() != 0 || dead.size.Total() != 0 {
			t.Errorf("%d letters of %d bytes are still counted", dead.count.Total(), dead.size.Total())
		}
	})
}

func TestASlowNodeHoldsBackOnlyThePoolThatFloodsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.setCarry(func(_, _ uint64, _ []byte) []time.Duration { return []time.Duration{time.Second} })
		flooded := 0
		for round := range 15 {
			for m.bus(1).Publish(copyFrom(1, flooded, 5000)) == nil {
				flooded++
			}
			testkit.Check(t, m.bus(1).Publish(copyFrom(2, round, 1000)))
			testkit.Check(t, m.bus(1).Send(2, text("direct")))
			time.Sleep(2 * time.Second)
		}
		time.Sleep(time.Minute)
		if gaps, _ := m.letters(); len(gaps) > 0 || len(m.inbox(2)) != flooded+30 || len(m.inbox(3)) != flooded+15 {
			t.Errorf("of %d, the nodes have %d and %d, with the gaps %+v", flooded, len(m.inbox(2)), len(m.inbox(3)), gaps)
		}
	})
}

func TestCopiesThatExpireLeaveRoomForOtherLetters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.setCarry(without(3))
		b := m.bus(1)
		b.dead.count = fair.New(10)
		for seq := range 20 {
			m.publish(copyFrom(1, seq, 0))
			m.publish(text("to all"))
		}
		testkit.Check(t, b.Send(3, text("direct")))
		time.Sleep(2 * time.Hour)

		gaps, others := m.letters()
		hasDirect := slices.ContainsFunc(others, func(l Letter) bool { return l.Kind == Plain })
		hasPools := slices.ContainsFunc(others, func(l Letter) bool { return l.user() != userAPI })
		if b.store.usage(3).count != 0 || !hasDirect || hasPools || len(others) < 2 || int(gaps[3].Gap)+len(others) != 41 {
			t.Errorf("%d wait, with the gaps %+v and the letters %+v", b.store.usage(3).count, gaps, others)
		}
	})
}

func TestPoolsShareTheLettersAndTheSweepLeavesTheirs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		b := m.bus(1)
		b.dead.count = fair.New(10)
		for range 5 {
			testkit.Check(t, b.Bury(Letter{Message: text(""), Pool: "greedy"}))
		}
		if err := b.Bury(Letter{Message: text(""), Pool: "greedy"}); wire.CodeOf(err) != wire.Overloaded {
			t.Errorf("a letter past the pool's share gave %v", err)
		}
		testkit.Check(t, b.Bury(Letter{Message: text(""), Pool: "modest"}))
		testkit.Check(t, b.Bury(Letter{Message: text(""), Peer: 2}))
		m.ahead.Add(int64(2 * letterRetention))
		time.Sleep(time.Hour)
		if _, letters := m.letters(); len(letters) != 6 || b.dead.count.Total() != 6 {
			t.Errorf("the sweep left %+v", letters)
		}
	})
}

func TestRequestsThatGoUnansweredLeaveRoomForOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.setCarry(without(3))
		b := m.bus(1)
		b.requests = fair.New(8)
		var asking sync.WaitGroup
		for range 4 {
			asking.Go(func() { _, _ = b.Ask(t.Context(), 3, text("unheard"), time.Minute) })
		}
		synctest.Wait()
		if _, err := b.Ask(t.Context(), 3, text("one too many"), time.Minute); wire.CodeOf(err) != wire.Overloaded {
			t.Errorf("a request past the share gave %v", err)
		}
		question := text("question")
		asking.Go(func() {
			if reply, err := b.Ask(t.Context(), 2, question, time.Minute); string(reply.Body) != "answer" {
				t.Errorf("the live node gave %q, %v", reply.Body, err)
			}
		})
		time.Sleep(time.Second)
		testkit.Check(t, m.bus(2).Answer(question.ID, []byte("answer")))
		asking.Wait()
		if b.requests.Total() != 0 {
			t.Errorf("%d requests are still counted", b.requests.Total())
		}
	})
}

func TestEveryCopyArrivesInOrderOrIsCountedInAGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, random := newMesh(t), testkit.Random(t)
		var published []string
		for range 300 {
			switch random.IntN(30) {
			case 0:
				m.setCarry(online)
			case 1, 2:
				m.setCarry(without(2 + random.Uint64N(2)))
			case 3:
				m.restart(1 + random.Uint64N(3))
			}
			pool := 1 + random.IntN(1+random.IntN(3))
			var batch []Message
			for range 1 + random.IntN(2) {
				message := copyFrom(pool, len(published), random.IntN(3000))
				batch = append(batch, message)
				published = append(published, string(message.Body))
			}
			m.publish(batch...)
			time.Sleep(time.Duration(random.IntN(1000)) * time.Millisecond)
		}
		m.setCarry(online)
		time.Sleep(time.Minute)

		gaps, _ := m.letters()
		for peer := uint64(2); peer <= 3; peer++ {
			got := m.inbox(peer)
			inOrder := slices.DeleteFunc(slices.Clone(published), func(body string) bool { return !slices.Contains(got, body) })
			if !slices.Equal(got, inOrder) || len(got)+int(gaps[peer].Gap) != len(published) {
				t.Errorf("of %d, node %d has %d and a gap of %d", len(published), peer, len(got), gaps[peer].Gap)
			}
		}
		if held := m.bus(1).store.held; len(held) > 0 {
			t.Errorf("empty outboxes hold %v", held)
		}
	})
}

func FuzzLetterHeader(f *testing.F) {
	f.Add([]byte(`{"ID":"gap","Kind":3,"Peer":2,"Gap":7,"Time":"2030-01-01T00:00:00Z"}`))
	f.Add([]byte(`{"ID":"1.0/0/1","Pool":"p","Parcel":"AA=="}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		dead := deadLetters{count: fair.New(1), size: fair.New(1)}
		dead.charge(data)
		dead.release(data)
		if user := headerOf(data).user(); dead.count.Held(user) != 0 || dead.size.Held(user) != 0 {
			t.Errorf("%q is still counted for %s", data, user)
		}
	})
}
