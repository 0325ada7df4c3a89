package sim

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// roamer reads a stream on whichever machine it is given, from its last cursor.
type roamer struct {
	*world
	stream, cursor string
	seen           map[string]bool
}

// read fails the test on a message that comes twice, or before a parent.
func (r *roamer) read(m *machine, limit int) error {
	ctx, cancel := context.WithTimeout(r.alive, 3*time.Second)
	defer cancel()
	messages, err := m.direct.ReadStream(ctx, r.stream, client.Read{After: r.cursor, Limit: limit})
	for _, message := range messages {
		if r.seen[message.ID] || slices.ContainsFunc(message.Parents, func(id string) bool { return !r.seen[id] }) {
			r.t.Errorf("not in causal order: machine %d gave %+v again, or before a parent", m.index, message)
		}
		r.seen[message.ID], r.cursor = true, message.Cursor
	}
	return err
}

// finish reads the rest on each machine, and must then have had all that the machine has.
func (r *roamer) finish() {
	for _, m := range r.members() {
		all, err := m.direct.ReadStream(r.alive, r.stream, client.Read{})
		testkit.Check(r.t, err)
		testkit.Check(r.t, r.read(m, 0))
		for _, message := range all {
			if !r.seen[message.ID] {
				r.t.Fatalf("a reader skipped %+v of machine %d", message, m.index)
			}
		}
	}
}

// roam reads the stream chat through the faults, a few messages at a time.
func (l *load) roam() (check func()) {
	r := &roamer{world: l.world, stream: "chat", seen: map[string]bool{}}
	l.every(500*time.Millisecond, func() {
		if r.read(l.anyMember(), 1+l.intN(5)) == nil {
			l.count("resumed reads")
		}
	})
	return r.finish
}

func TestAReaderResumesExactlyOnANodeWithAnotherOrder(t *testing.T) {
	onCalmCluster(t, 3, func(t *testing.T, s *storm) {
		const rounds, each = 3, 4
		for round := range rounds {
			s.isolate(s.machines[round])
			for i := range 3 * each {
				_, err := s.machines[i%3].direct.Append(s.alive, "s", fmt.Append(nil, round, i))
				testkit.Check(t, err)
			}
			s.heal()
			s.awaitMessages((round + 1) * 3 * each)
		}
		for _, first := range s.members() {
			all, err := first.direct.ReadStream(s.alive, "s", client.Read{})
			testkit.Check(t, err)
			seen := map[string]bool{}
			for _, start := range all[:len(all)-1] {
				seen[start.ID] = true
				// It starts from an id, as a released client does, and gets a cursor with its first page.
				r := &roamer{world: s.world, stream: "s", cursor: start.ID, seen: maps.Clone(seen)}
				testkit.Check(t, r.read(first, 1))
				for range 3 {
					testkit.Check(t, r.read(s.machines[s.intN(3)], 1+s.intN(3)))
				}
				r.finish()
			}
		}
	})
}

func TestAnInboxsCursorSkipsNothingOnAnotherNode(t *testing.T) {
	onCalmCluster(t, 2, func(t *testing.T, s *storm) {
		a, b := s.machines[0], s.machines[1]
		cursor := ""
		read := func(m *machine, limit int) (bodies string) {
			messages, err := m.direct.Messages(s.alive, "", client.Read{After: cursor, Limit: limit})
			testkit.Check(t, err)
			for _, message := range messages {
				bodies, cursor = bodies+*message.Body, message.Cursor
			}
			return bodies
		}
		// Each node has its own message before the other's.
		s.isolate(a)
		for body, m := range map[string]*machine{"a": a, "b": b} {
			_, err := m.direct.Send(s.alive, 0, "news", []byte(body))
			testkit.Check(t, err)
		}
		s.heal()
		time.Sleep(20 * time.Second)
		got := []string{read(a, 1), read(b, 0), read(a, 0), read(b, 0)}
		if want := []string{"a", "ba", "b", ""}; !slices.Equal(got, want) {
			t.Errorf("it read %q; want %q", got, want)
		}
	})
}
