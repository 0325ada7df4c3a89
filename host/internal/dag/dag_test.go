package dag

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

var roomy = Limits{Orphans: 1000, OrphanSize: 1 << 30, Authors: 1000}

func message(author string, parents ...*Message) *Message {
	m := &Message{Ref: Ref{Author: author, Lamport: 1}, Stream: "s"}
	for _, parent := range parents {
		m.Parents, m.Lamport = append(m.Parents, parent.Ref), max(m.Lamport, parent.Lamport+1)
	}
	return m.Seal()
}

// randomGraph gives each message its author's last, and some others, as parents.
func randomGraph(random *rand.Rand) (all []*Message) {
	authors, last := 1+random.IntN(60), map[string]*Message{}
	for range 1 + random.IntN(80) {
		author := fmt.Sprint(random.IntN(authors))
		var parents []*Message
		for _, earlier := range all {
			if earlier == last[author] || random.IntN(len(all)) < 2 {
				parents = append(parents, earlier)
			}
		}
		last[author] = message(author, parents...)
		all = append(all, last[author])
	}
	return all
}

func TestAnyOrderOfArrivalDeliversAllOnceAndParentsFirst(t *testing.T) {
	random := testkit.Random(t)
	for range 300 {
		all, g := randomGraph(random), New(roomy)
		added, delivered, heads := map[ID]bool{}, map[ID]bool{}, map[ID]bool{}
		check := func(m *Message) {
			for _, parent := range m.Parents {
				if delete(heads, parent.ID); !delivered[parent.ID] {
					t.Fatal("a child came before its parent")
				}
			}
			if delivered[m.ID] {
				t.Fatal("a message came twice")
			}
			delivered[m.ID], heads[m.ID] = true, true
		}
		for _, i := range random.Perm(2 * len(all)) {
			m, clock := all[i/2], g.Clock()
			if err := g.Add(m); added[m.ID] != errors.Is(err, ErrDuplicate) || err == nil && g.Clock() != max(clock, m.Lamport)+1 {
				t.Fatalf("adding gave %v, and took the clock from %d to %d", err, clock, g.Clock())
			}
			added[m.ID] = true
			for _, other := range all {
				want := Ready
				if slices.ContainsFunc(other.Parents, func(p Ref) bool { return !delivered[p.ID] }) {
					want = Pending
				}
				want = map[[2]bool]State{{true, false}: want, {true, true}: Delivered}[[2]bool{added[other.ID], delivered[other.ID]}]
				if got := g.State(other.Ref); got != want || slices.Contains(g.Deliverable(), other.ID) != (want == Ready) {
					t.Fatalf("a message is in state %d, not %d", got, want)
				}
			}
			if ready := g.Deliverable(); len(ready) > 0 && random.IntN(2) == 0 {
				m, err := g.Deliver(ready[random.IntN(len(ready))])
				testkit.Check(t, err)
				check(m)
			}
		}
		for m := g.Next(); m != nil; m = g.Next() {
			check(m)
		}
		got := g.Heads("")
		if g.Size() != len(all) || g.DeliveredCount() != len(all) || g.HeldSize() != 0 || len(g.children) != 0 ||
			len(got) != len(heads) || slices.ContainsFunc(got, func(r Ref) bool { return !heads[r.ID] }) {
			t.Fatalf("of %d, %d are delivered, with %d heads for %d", len(all), g.DeliveredCount(), len(got), len(heads))
		}
	}
}

func TestBadMessagesChangeNothing(t *testing.T) {
	root := message("a")
	edited := func(edit func(*Message), seal bool) *Message {
		m := message("b", root)
		if edit(m); seal {
			m.Seal()
		}
		return m
	}
	g := New(roomy)
	testkit.Check(t, g.Add(root))
	for m, want := range map[*Message]error{
		edited(func(m *Message) { m.Body = []byte("altered") }, false):             ErrWrongID,
		edited(func(m *Message) { m.Parents = append(m.Parents, root.Ref) }, true): ErrParents,
		edited(func(m *Message) { m.Parents = []Ref{m.Ref} }, false):               ErrParents,
		edited(func(m *Message) { m.Lamport = 1 }, true):                           ErrLamport,
		edited(func(m *Message) { m.Lamport = 1<<64 - 1 }, true):                   ErrLamport,
		edited(func(m *Message) { m.Lamport = MaxLamport - 1 }, true):              ErrLamport,
		edited(func(m *Message) { m.Body = make([]byte, MaxBody+1) }, true):        ErrTooLarge,
		edited(func(m *Message) { m.Parents = make([]Ref, MaxParents+1) }, true):   ErrTooLarge,
	} {
		if err := g.Add(m); !errors.Is(err, want) || g.Size() != 1 || g.Clock() != 2 {
			t.Errorf("got %v; want %v", err, want)
		}
	}
}

func TestOrphansAreBoundedAndKeepNobodyOut(t *testing.T) {
	g, lost := New(Limits{Orphans: 3, OrphanSize: 1 << 20, Authors: 10}), message("lost")
	var orphans []*Message
	for i := range 4 {
		orphans = append(orphans, message(fmt.Sprint(i), lost))
		if err := g.Add(orphans[i]); errors.Is(err, ErrOrphans) != (i == 3) {
			t.Errorf("orphan %d gave %v", i, err)
		}
	}
	if _, err := g.Deliver(orphans[0].ID); !errors.Is(err, ErrNotReady) || g.Add(message("other")) != nil || g.Next() == nil {
		t.Error("an orphan was delivered, or kept another message out")
	}
	if !g.Skip(lost.Ref) || g.Skip(lost.Ref) || len(g.Deliverable()) != 3 {
		t.Errorf("skipping their parent made %d ready", len(g.Deliverable()))
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(message("b", message("a")).Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Decode(data)
		if err != nil {
			return
		}
		if again, err := Decode(m.Encode()); err != nil || again.hash() != m.hash() {
			t.Errorf("%+v came back as %+v", m, again)
		}
		if New(roomy).Add(m) == nil && m.ID != m.hash() {
			t.Error("a wrong id was taken")
		}
	})
}
