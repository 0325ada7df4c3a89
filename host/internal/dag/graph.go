// Package dag delivers messages in causal order: none before its parents. It does
// no I/O, and keeps only the messages that wait and the last of each author.
package dag

import (
	"cmp"
	"container/list"
	"iter"
	"maps"
	"slices"
)

// Refusal is why a message was not taken, as one word.
type Refusal string

func (r Refusal) Error() string { return "refused: " + string(r) }

// The refusals.
const (
	ErrMalformed Refusal = "malformed"
	ErrTooLarge  Refusal = "too_large"
	ErrWrongID   Refusal = "wrong_id"
	ErrParents   Refusal = "bad_parents"
	ErrLamport   Refusal = "bad_lamport"
	ErrDuplicate Refusal = "duplicate"
	ErrOrphans   Refusal = "too_many_orphans"
	ErrAuthors   Refusal = "too_many_authors"
	ErrNotReady  Refusal = "not_ready"
)

// maxLeap is how far a message may move the clock, so that none can use it up.
const maxLeap = 1 << 32

// State is where a message stands.
type State int

// The states.
const (
	Unknown State = iota
	// Pending waits for a parent.
	Pending
	Ready
	Delivered
)

// Limits bound a Graph.
type Limits struct{ Orphans, OrphanSize, Authors int }

// Author is what a Graph remembers of one.
type Author struct {
	Last Ref
	// Head says that no delivered message has Last as a parent.
	Head bool
}

type node struct {
	*Message
	waiting int           // parents that are not delivered
	queued  *list.Element // once ready
}

func (n *node) size() int { return len(n.Body) + 64*(4+len(n.Parents)) }

// Graph is not safe for concurrent use.
type Graph struct {
	limits   Limits
	clock    uint64
	authors  map[string]Author
	heads    map[string]Ref
	held     map[ID]*node
	heldSize int
	children map[ID][]*node // by a parent that they wait for
	ready    list.List

	delivered int
}

// New makes a Graph that has delivered up to what authors say, which may be nothing.
func New(limits Limits, authors ...Author) *Graph {
	g := &Graph{limits: limits, authors: map[string]Author{}, heads: map[string]Ref{}, held: map[ID]*node{}, children: map[ID][]*node{}}
	for _, a := range authors {
		g.setAuthor(a)
	}
	return g
}

func (g *Graph) setAuthor(a Author) {
	g.authors[a.Last.Author], g.clock = a, max(g.clock, a.Last.Lamport)
	if delete(g.heads, a.Last.Author); a.Head {
		g.heads[a.Last.Author] = a.Last
	}
}

// State tells where a message stands.
func (g *Graph) State(r Ref) State {
	switch n := g.held[r.ID]; {
	case n != nil && n.waiting > 0:
		return Pending
	case n != nil:
		return Ready
	case r.Lamport <= g.authors[r.Author].Last.Lamport:
		return Delivered
	}
	return Unknown
}

// Add takes a message, as ready if its parents are delivered and otherwise as pending.
func (g *Graph) Add(m *Message) error {
	if err := m.check(); err != nil {
		return err
	}
	n := &node{Message: m}
	missing := slices.DeleteFunc(slices.Clone(m.Parents), func(parent Ref) bool { return g.State(parent) == Delivered })
	switch {
	case g.State(m.Ref) != Unknown:
		return ErrDuplicate
	case m.Lamport > g.clock+maxLeap:
		return ErrLamport
	case !g.HasRoomFor(m.Author):
		return ErrAuthors
	case len(missing) > 0 && (g.Orphans() >= g.limits.Orphans || g.heldSize+n.size() > g.limits.OrphanSize):
		return ErrOrphans
	}
	g.clock = max(g.clock, m.Lamport) + 1
	g.hold(n, missing)
	return nil
}

func (g *Graph) hold(n *node, missing []Ref) {
	g.held[n.ID], n.waiting = n, len(missing)
	g.heldSize += n.size()
	for _, parent := range missing {
		g.children[parent.ID] = append(g.children[parent.ID], n)
	}
	if n.waiting == 0 {
		n.queued = g.ready.PushBack(n)
	}
}

// Deliver marks a ready message as delivered, at the cost of the children that wait for it.
func (g *Graph) Deliver(id ID) (*Message, error) {
	n := g.held[id]
	if n == nil || n.waiting > 0 {
		return nil, ErrNotReady
	}
	g.ready.Remove(n.queued)
	delete(g.held, id)
	g.heldSize -= n.size()
	g.delivered++
	for _, parent := range n.Parents {
		if g.heads[parent.Author].ID == parent.ID {
			g.setAuthor(Author{Last: g.heads[parent.Author]})
		}
	}
	if n.Lamport > g.authors[n.Author].Last.Lamport {
		g.setAuthor(Author{Last: n.Ref, Head: true})
	}
	for _, child := range g.children[id] {
		if child.waiting--; child.waiting == 0 {
			child.queued = g.ready.PushBack(child)
		}
	}
	delete(g.children, id)
	return n.Message, nil
}

// Next delivers the message that has been ready longest, or gives nil.
func (g *Graph) Next() *Message {
	if g.ready.Len() == 0 {
		return nil
	}
	m, _ := g.Deliver(g.ready.Front().Value.(*node).ID) // it is ready
	return m
}

// Deliverable lists the ready messages, in the order of Next.
func (g *Graph) Deliverable() (ids []ID) {
	for e := g.ready.Front(); e != nil; e = e.Next() {
		ids = append(ids, e.Value.(*node).ID)
	}
	return ids
}

// Size counts the messages that were added and not dropped, in any state.
func (g *Graph) Size() int { return g.delivered + len(g.held) }

// DeliveredCount counts the deliveries.
func (g *Graph) DeliveredCount() int { return g.delivered }

// Orphans counts the pending messages.
func (g *Graph) Orphans() int { return len(g.held) - g.ready.Len() }

// HeldSize is about the bytes of the messages that are not delivered.
func (g *Graph) HeldSize() int { return g.heldSize }

// Clock gives the Lamport time.
func (g *Graph) Clock() uint64 { return g.clock }

// Author gives what is remembered of one, or the zero Author.
func (g *Graph) Author(name string) Author { return g.authors[name] }

// Authors yields them all.
func (g *Graph) Authors() iter.Seq2[string, Author] { return maps.All(g.authors) }

// Heads gives the parents for an author's next message: the heads, or as many of
// the newest as leave room for its own last.
func (g *Graph) Heads(author string) []Ref {
	heads := slices.SortedFunc(maps.Values(g.heads), func(a, b Ref) int { return cmp.Compare(b.Lamport, a.Lamport) })
	if len(heads) < MaxParents {
		return heads
	}
	heads = heads[:MaxParents-2]
	if own, has := g.authors[author]; has && !slices.Contains(heads, own.Last) {
		heads = append(heads, own.Last)
	}
	return heads
}

// Skip counts an author's messages up to last as delivered, because nobody keeps
// them any more. It reports whether that is news.
func (g *Graph) Skip(last Ref) bool {
	if last.Lamport <= g.authors[last.Author].Last.Lamport || !g.canPassOver(last.Author, last.Lamport) {
		return false
	}
	g.setAuthor(Author{Last: last, Head: true})
	g.dropDelivered()
	return true
}

// Erase counts an author's messages up to a Lamport time as delivered, and keeps them from being named as parents.
// It reports false, and does nothing, if the author or the time is beyond the limits.
func (g *Graph) Erase(author string, lamport uint64) bool {
	if !g.canPassOver(author, lamport) {
		return false
	}
	last := g.authors[author].Last
	if lamport > last.Lamport {
		last = Ref{Author: author, Lamport: lamport}
	}
	if lamport == last.Lamport {
		g.setAuthor(Author{Last: last})
	}
	g.dropDelivered() // a message may wait for an erased one, even if a later one of that author is here
	return true
}

func (g *Graph) canPassOver(author string, lamport uint64) bool {
	return lamport > 0 && lamport < MaxClock && validAuthor(author) && g.HasRoomFor(author)
}

// dropDelivered forgets the held messages that count as delivered, and readies those that waited for such.
func (g *Graph) dropDelivered() {
	if len(g.held) > 0 {
		g.rebuild(func(n *node) bool { return n.Lamport > g.authors[n.Author].Last.Lamport })
	}
}

// HasRoomFor reports whether an author is known, or another may be added.
func (g *Graph) HasRoomFor(author string) bool {
	_, known := g.authors[author]
	return known || len(g.authors) < g.limits.Authors
}

// Witness raises the clock to a Lamport time that was seen elsewhere.
func (g *Graph) Witness(lamport uint64) { g.clock = max(g.clock, lamport) }

// DropOrphans forgets the pending messages.
func (g *Graph) DropOrphans() { g.rebuild(func(n *node) bool { return n.waiting == 0 }) }

func (g *Graph) rebuild(keep func(*node) bool) {
	kept := slices.DeleteFunc(slices.Collect(maps.Values(g.held)), func(n *node) bool { return !keep(n) })
	slices.SortFunc(kept, func(a, b *node) int { return cmp.Compare(a.Lamport, b.Lamport) })
	g.held, g.children, g.heldSize = map[ID]*node{}, map[ID][]*node{}, 0
	g.ready.Init()
	for _, n := range kept {
		g.hold(n, slices.DeleteFunc(slices.Clone(n.Parents), func(parent Ref) bool { return g.State(parent) == Delivered }))
	}
}
