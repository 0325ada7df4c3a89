package peer

import (
	"errors"
)

// A link's message starts with two node ids, a byte each: the node that it is
// for, unless that is the receiver, and the node that it is from, unless that is
// the sender. So two nodes whose own path is broken talk through a third, as
// their probes do. The failure detector would otherwise keep both alive and useless.
const envelopeSize = 2

// nodeSet has a bit for each id that a byte can hold. A nil one is empty.
type nodeSet [32]byte

func (s *nodeSet) has(id uint64) bool { return s != nil && id < 256 && s[id/8]&(1<<(id%8)) != 0 }

// reach gives the nodes to which a lane's links are up.
func (m *Mesh) reach(lane Lane) *nodeSet {
	m.mu.RLock()
	defer m.mu.RUnlock()
	var set nodeSet
	for id, n := range m.nodes {
		if id < 256 && n.links[lane].up.Load() {
			set[id/8] |= 1 << (id % 8)
		}
	}
	return &set
}

// noteReach takes the receiver's word on whom it can pass messages on to.
func (l *link) noteReach(frame []byte) {
	var set nodeSet
	copy(set[:], frame)
	old := l.reach.Swap(&set)
	for id := range uint64(256) {
		if old.has(id) && !set.has(id) && !l.mesh.node(id).links[l.lane].up.Load() {
			l.mesh.node(id).noteBreak(l.lane)
		}
	}
}

func (m *Mesh) relay(user string, to uint64, lane Lane, message []byte) error {
	if lane == Probes {
		return ErrDown
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	// Always taking the lowest id keeps messages in order for as long as the paths stay the same.
	var via *node
	for _, n := range m.nodes {
		if n.links[lane].reach.Load().has(to) && (via == nil || n.id < via.id) {
			via = n
		}
	}
	if via == nil {
		return ErrDown
	}
	return via.links[lane].send(user, byte(to), 0, message)
}

// deliver hands a link's frame to its handler, or passes it on, once.
func (m *Mesh) deliver(sender uint64, lane Lane, frame []byte) error {
	if len(frame) < envelopeSize {
		return errors.New("a message without an envelope")
	}
	switch to, from, message := uint64(frame[0]), uint64(frame[1]), frame[envelopeSize:]; {
	case len(message) == 0: // it keeps the link alive
		return nil
	case to != 0:
		user := ""
		if lane == Calls {
			user = relayed
		}
		_ = m.node(to).links[lane].send(user, 0, byte(sender), message) // the sender learns of a loss from reach
		return nil
	case from != 0:
		return m.onMessage[lane](from, message)
	default:
		return m.onMessage[lane](sender, message)
	}
}
