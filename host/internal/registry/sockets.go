package registry

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	maxSockets = 10_000
	// presenceTimeout is for how long a node's list of sockets counts.
	presenceTimeout = 5 * presenceRounds * gossipPause
)

// sockets is who is connected, here and on other nodes. A peer has one socket: its newest.
type sockets struct {
	mu     sync.Mutex
	local  map[string]*socket
	remote map[uint64]*presence
}

type presence struct {
	since map[string]int64
	heard time.Time
}

func newSockets() *sockets {
	return &sockets{local: map[string]*socket{}, remote: map[uint64]*presence{}}
}

// newestElsewhere gives the other node with a peer's latest socket, or 0.
func (t *sockets) newestElsewhere(peer string) (node uint64, since int64) {
	for id, p := range t.remote {
		if p.since[peer] > since && time.Since(p.heard) < presenceTimeout {
			node, since = id, p.since[peer]
		}
	}
	return node, since
}

func (t *sockets) find(peer string) (local *socket, node uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	node, _ = t.newestElsewhere(peer)
	return t.local[peer], node
}

func (t *sockets) replace(old *socket) {
	delete(t.local, old.peer)
	old.end(websocket.CloseError{Code: websocket.StatusNormalClosure, Reason: "replaced by a newer connection"})
}

// add, remove and announce tell under the lock, so that other nodes hear of changes in their order.
func (t *sockets) add(c *socket, tell func(news)) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, latest := t.newestElsewhere(c.peer)
	if old := t.local[c.peer]; old != nil {
		latest = max(latest, old.since)
		t.replace(old)
	} else if len(t.local) >= maxSockets {
		return wire.Errorf(wire.Overloaded, "this node has %d sockets, which is the limit", maxSockets)
	}
	c.since, t.local[c.peer] = max(time.Now().UnixNano(), latest+1), c
	tell(news{Sockets: map[string]int64{c.peer: c.since}})
	return nil
}

func (t *sockets) remove(c *socket, tell func(news)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.local[c.peer] == c {
		delete(t.local, c.peer)
	}
	if t.local[c.peer] == nil {
		tell(news{Sockets: map[string]int64{c.peer: 0}})
	}
}

func (t *sockets) announce(tell func(news) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := news{Sockets: make(map[string]int64, len(t.local)), Whole: true}
	for peer, c := range t.local {
		all.Sockets[peer] = c.since
	}
	return tell(all)
}

func (t *sockets) learn(node uint64, changes map[string]int64, whole bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if whole || t.remote[node] == nil {
		t.remote[node] = &presence{since: map[string]int64{}}
	}
	p := t.remote[node]
	p.heard = time.Now()
	for peer, since := range changes {
		if p.since[peer] = since; since == 0 {
			delete(p.since, peer)
		} else if old := t.local[peer]; old != nil && old.since < since {
			t.replace(old)
		}
	}
}

// peers lists all who are connected but one, sorted.
func (t *sockets) peers(except string) []string {
	t.mu.Lock()
	all := slices.AppendSeq([]string{}, maps.Keys(t.local))
	for _, p := range t.remote {
		if time.Since(p.heard) < presenceTimeout {
			all = slices.AppendSeq(all, maps.Keys(p.since))
		}
	}
	t.mu.Unlock()
	slices.Sort(all)
	return slices.DeleteFunc(slices.Compact(all), func(peer string) bool { return peer == except })
}

func (t *sockets) all() []*socket {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.local))
}
