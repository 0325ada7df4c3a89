package stream

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestADeletionReachesANodeThatWasAwayAndSparesWhatCameAfter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.add(3, "first")
		time.Sleep(time.Second)
		m.setDelay(without(3))
		m.add(3, "unknown to the others")
		for i := range 2500 {
			m.add(1, fmt.Sprint(i))
		}
		m.add(2, "not yet on node 1")
		testkit.Check(t, m.node(1).Delete(t.Context(), "s"))
		for id := uint64(1); id <= 2; id++ {
			if left := m.all(id, (*Service).ReadOrdered); len(left) > 0 {
				t.Errorf("node %d still shows %d messages", id, len(left))
			}
		}
		if keys := m.keys(1, streamPrefix("s")); len(keys) > 5 || m.countListed(1, "") > 0 {
			t.Errorf("the stream is listed, or has %d keys", len(keys))
		}
		for _, name := range []string{"s", "never"} {
			if err := m.node(2).Delete(t.Context(), name); wire.CodeOf(err) != wire.NotFound {
				t.Errorf("deleting %s gave %v", name, err)
			}
		}
		m.add(2, "new")
		m.restart(3)
		m.setDelay(sound)
		time.Sleep(5 * time.Second)
		m.expect("unknown to the others", "new")
		if list, _ := m.node(3).List("", "", 10); len(list.Streams) != 1 || list.Streams[0].Messages != 2 {
			t.Errorf("node 3 lists %+v", list)
		}
	})
}

func TestADeletionIsNotForgottenWhileANodeIsAway(t *testing.T) {
	skipIfShort(t)
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.pools[3].set(func() { m.pools[3].held = true }) // so the message outlasts its retention there
		m.add(1, "secret")
		time.Sleep(time.Second)
		m.setDelay(without(3))
		testkit.Check(t, m.node(1).Delete(t.Context(), "s"))
		time.Sleep(3 * time.Hour)
		m.setDelay(sound)
		time.Sleep(5 * time.Second)
		m.expect()
		time.Sleep(time.Hour + time.Minute)
		for id := uint64(1); id <= 3; id++ {
			if keys := m.keys(id, ""); len(keys) != 1 {
				t.Errorf("node %d is left with %q", id, keys)
			}
		}
	})
}

func TestAFreedNameIsUsedAgainAboveEveryCursor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.add(2, "old")
		byNode := m.add(2, "old")
		time.Sleep(time.Second)
		memo, err := m.carry(1, "s", "1.0/0", "old")
		testkit.Check(t, err)
		time.Sleep(time.Second)
		position := m.all(3, (*Service).Read)[2].Position
		testkit.Check(t, m.node(1).Delete(t.Context(), "s"))
		time.Sleep(time.Hour + 5*time.Minute)
		for id := uint64(1); id <= 3; id++ {
			m.restart(id)
			if keys := m.keys(id, ""); len(keys) != 1 {
				t.Fatalf("node %d is left with %q", id, keys)
			}
		}

		grown := m.node(3).Grown("s")
		if again := m.add(2, "from a node"); again.Lamport <= byNode.Lamport {
			t.Errorf("node 2 went from time %d to %d", byNode.Lamport, again.Lamport)
		}
		again, err := m.carry(1, "s", "1.0/0", "from a container", memo)
		if err != nil || again.Lamport <= memo.Lamport {
			t.Errorf("the container went from time %d to %d, %v", memo.Lamport, again.Lamport, err)
		}
		<-grown
		time.Sleep(time.Second)
		m.expect("from a node", "from a container")
		if page, err := m.node(3).Read("s", position, 10); len(page) != 2 {
			t.Errorf("a live reader gets %d messages, %v", len(page), err)
		}
	})
}

func TestAContainerWaitsForItsLastMessageWhileANodeHasIt(t *testing.T) {
	underEachProtocol(t, func(t *testing.T, m *mesh) {
		m.setDelay(without(3))
		memo, err := m.carry(1, "s", "1.0/0", "first")
		testkit.Check(t, err)
		time.AfterFunc(time.Minute, func() { m.setDelay(without(1)) })
		_, err = m.carry(3, "s", "1.0/0", "second", memo)
		testkit.Check(t, err)
		if got := bodies(m.all(3, (*Service).Read)); !slices.Equal(got, []string{"first", "second"}) {
			t.Errorf("the new owner has %q", got)
		}
	})
}

// A message must be gone if the deleting node had it, and must stay if no deletion came after it.
func TestNodesConvergeThroughDeletionsPartitionsAndRestarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, random := newMesh(t), testkit.Random(t)
		faults := rand.New(rand.NewPCG(random.Uint64(), 0))
		var deleted, kept []string
		for i := range 900 {
			id := 1 + random.Uint64N(3)
			if i%30 == 0 {
				cut := without(random.Uint64N(4))
				m.setDelay(func(from, to uint64, packet []byte) time.Duration {
					if cut(from, to, packet) < 0 {
						return -1
					}
					return time.Duration(faults.IntN(100)-20) * time.Millisecond
				})
				m.restart(id)
			}
			if i < 850 && random.IntN(40) == 0 {
				deleted, kept = append(deleted, bodies(m.all(id, (*Service).Read))...), nil
				if err := m.node(id).Delete(t.Context(), "s"); wire.CodeOf(err) != wire.NotFound {
					testkit.Check(t, err)
				}
			}
			m.add(id, fmt.Sprint(i))
			kept = append(kept, fmt.Sprint(i))
			time.Sleep(time.Duration(random.IntN(30)) * time.Millisecond)
		}
		m.setDelay(sound)
		time.Sleep(5 * time.Second)
		got := bodies(m.all(1, (*Service).Read))
		m.expect(got...)
		for _, body := range deleted {
			if slices.Contains(got, body) {
				t.Errorf("%s has come back", body)
			}
		}
		for _, body := range kept {
			if !slices.Contains(got, body) {
				t.Errorf("%s is lost", body)
			}
		}
		for id := uint64(1); id <= 3; id++ {
			if list, _ := m.node(id).List("", "", 1); int(list.Streams[0].Messages) != len(got) {
				t.Errorf("node %d lists %+v, and has %d messages", id, list, len(got))
			}
		}
	})
}

// Node 3 gets a message whose parent it never had, then the parent's author's next one, and only then the deletion.
func TestAMessageStopsWaitingForAParentThatIsDeleted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.setDelay(without(3))
		m.add(1, "deleted")
		time.Sleep(time.Second)
		m.setDelay(func(_, _ uint64, _ []byte) time.Duration { return -1 })
		testkit.Check(t, m.node(1).Delete(t.Context(), "s"))
		m.setDelay(sound)
		m.add(2, "concurrent")
		time.Sleep(time.Millisecond / 2)
		m.add(1, "after")
		time.Sleep(2 * time.Second)
		m.expect("concurrent", "after")
	})
}
