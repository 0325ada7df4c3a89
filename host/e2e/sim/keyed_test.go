package sim

import (
	"context"
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// keyed appends and sends under a few idempotency keys at a time, on any machine, so that most requests are repeats.
// The body of each message is its key.
func (l *load) keyed() (check func()) {
	type use struct {
		key  string
		node uint64
	}
	appended, sent := map[use]string{}, map[string]string{}
	wasReady := map[*run]bool{}
	l.every(400*time.Millisecond, func() {
		ctx, cancel := context.WithTimeout(l.alive, 3*time.Second)
		defer cancel()
		m := l.anyMember()
		before := m.run.Load()
		// A node that has yet to get the catalog takes the cluster for one of peer protocol 1.
		if before == nil || !wasReady[before] && !m.ready() {
			return
		}
		wasReady[before] = true
		u := use{fmt.Sprint("order ", int(time.Since(l.began)/(4*time.Second))+l.intN(2)), before.nodeID()}
		made, err := m.direct.AppendWithKey(ctx, "orders", []byte(u.key), u.key)
		if err == nil && u.node == m.run.Load().nodeID() {
			if first := appended[u]; first != "" && first != made.ID {
				l.t.Errorf("not exactly once: %+v gave %s, and then %s", u, first, made.ID)
			}
			appended[u] = made.ID
			l.count("appends with a key")
		}
		id, err := m.direct.SendWithKey(ctx, 0, "orders", []byte(u.key), u.key)
		if err == nil {
			if first := sent[u.key]; first != "" && first != id {
				l.t.Errorf("not exactly once: the send of %s gave %s, and then %s", u.key, first, id)
			}
			sent[u.key] = id
			l.count("sends with a key")
		}
	})
	return func() {
		for _, m := range l.members() {
			inbox, err := m.direct.Messages(l.alive, "orders", client.Read{})
			testkit.Check(l.t, err)
			received := map[string]bool{}
			for _, message := range inbox {
				if received[*message.Body] {
					l.t.Errorf("not exactly once: machine %d has received %s twice", m.index, *message.Body)
				}
				received[*message.Body] = true
			}

			// A node may append a key only if it has had no message with it, so no such message is an ancestor.
			messages, err := m.direct.ReadStream(l.alive, "orders", client.Read{})
			testkit.Check(l.t, err)
			keysUpTo := map[string]map[string]bool{}
			for _, message := range messages {
				keys := map[string]bool{}
				for _, parent := range message.Parents {
					maps.Copy(keys, keysUpTo[parent])
				}
				if keys[*message.Body] {
					l.t.Errorf("not exactly once: node %d appended %s, which it had", message.Sender, *message.Body)
				}
				keys[*message.Body] = true
				keysUpTo[message.ID] = keys
			}
		}
	}
}

func (w *world) anyMember() *machine {
	members := w.members()
	return members[w.intN(len(members))]
}

// awaitMessages waits until each machine has that many messages in the stream s.
func (w *world) awaitMessages(count int) {
	w.t.Helper()
	w.await("the stream converges", func() error {
		for _, m := range w.members() {
			messages, err := m.direct.ReadStream(w.alive, "s", client.Read{})
			if err != nil || len(messages) != count {
				return fmt.Errorf("machine %d has %d of %d messages: %w", m.index, len(messages), count, err)
			}
		}
		return nil
	})
}

func (s *storm) isolate(m *machine) {
	s.change(func(w *weather) {
		for other := range maxMachines {
			w.cut[m.index][other], w.cut[other][m.index] = true, true
		}
	})
}

func TestWhatAnIdempotencyKeyGuaranteesForMessages(t *testing.T) {
	onCalmCluster(t, 3, func(t *testing.T, s *storm) {
		a, b, c := s.machines[0], s.machines[1], s.machines[2]
		submit := func(m *machine, body string) (appended, sent string) {
			t.Helper()
			made, err := m.direct.AppendWithKey(s.alive, "s", []byte(body), "key")
			testkit.Check(t, err)
			sent, err = m.direct.SendWithKey(s.alive, 0, "news", []byte(body), "key")
			testkit.Check(t, err)
			return made.ID, sent
		}
		s.isolate(c)
		appended, sent := submit(a, "x")
		time.Sleep(time.Second)
		a.run.Load().losePower()
		if again, sentAgain := submit(b, "x"); again != appended || sentAgain != sent {
			t.Errorf("a node that has the messages gave %s and %s; want %s and %s", again, sentAgain, appended, sent)
		}
		if again, sentAgain := submit(c, "x"); again == appended || sentAgain != sent {
			t.Errorf("a node that is cut off gave %s and %s; want a new message and %s", again, sentAgain, sent)
		}
		s.heal()
		s.checkSettles()
		if again, sentAgain := submit(a, "x"); again != appended || sentAgain != sent {
			t.Errorf("after a power loss it gave %s and %s; want %s and %s", again, sentAgain, appended, sent)
		}
		s.awaitMessages(2)
		time.Sleep(10 * time.Second) // the outboxes' longest backoff is half of that
		for _, m := range s.members() {
			if inbox, err := m.direct.Messages(s.alive, "news", client.Read{}); len(inbox) != 1 {
				t.Errorf("machine %d has received %+v, %v", m.index, inbox, err)
			}
			_, appendErr := m.direct.AppendWithKey(s.alive, "s", []byte("y"), "key")
			_, sendErr := m.direct.SendWithKey(s.alive, 0, "news", []byte("y"), "key")
			if client.CodeOf(appendErr) != client.Conflict || client.CodeOf(sendErr) != client.Conflict {
				t.Errorf("another body gave %v and %v on machine %d", appendErr, sendErr, m.index)
			}
		}
	})
}
