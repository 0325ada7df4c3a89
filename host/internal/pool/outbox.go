package pool

import (
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The limits on what a container's calls may leave waiting. Each lane has a fixed one. The groups of lanes share the
// whole by the fair rule, so that a receiver which is down leaves room for messages to others.
var (
	laneLimit   = amount{count: 10_000, size: 64 << 20}
	outboxLimit = amount{count: 100_000, size: 512 << 20}
)

// Beside its own bytes, a message counts relayOverhead against a subscription's limit, and its lane laneOverhead.
// That bounds their numbers, and so the memory that they take.
const relayOverhead, laneOverhead = 256, 2 << 10

// amount is some messages, their bytes, and the lanes that they are in.
type amount struct{ count, size, lanes int64 }

func (a amount) plus(b amount) amount {
	return amount{count: a.count + b.count, size: a.size + b.size, lanes: a.lanes + b.lanes}
}

func (a amount) weight() int64 { return a.size + a.count*relayOverhead + a.lanes*laneOverhead }

// loads sums up messages by where they go. The zero value has none.
type loads struct {
	byLane  map[Destination]amount
	byGroup map[string]amount
	// sent leaves out the destinations that relay.
	sent amount
}

func (l *loads) add(to Destination, more amount) {
	if l.byLane == nil {
		l.byLane, l.byGroup = map[Destination]amount{}, map[string]amount{}
	}
	switch before := l.byLane[to].count; {
	case before == 0:
		more.lanes = 1
	case before+more.count == 0:
		more.lanes = -1
	}
	addTo(l.byLane, to, more)
	addTo(l.byGroup, to.group(), more)
	if !to.relays() {
		l.sent = l.sent.plus(more)
	}
}

func addTo[K comparable](sums map[K]amount, key K, more amount) {
	sums[key] = sums[key].plus(more)
	if sums[key].count == 0 {
		delete(sums, key)
	}
}

// outbox is an owner's index of the messages that wait in its container, as seen through one ledger. It is not
// stored, but read anew with each claim. So it is right whichever release has owned the container meanwhile.
type outbox struct {
	container *container
	ledger    *ledger

	mu sync.Mutex
	loads
	lanes map[Destination]*lane
}

// readOutbox indexes a container that has just been claimed. start sets its lanes going.
func readOutbox(c *container) (*outbox, error) {
	o := &outbox{container: c, ledger: c.ledger, lanes: map[Destination]*lane{}}
	if _, used, err := c.group.Get(c.id.key(partTally)); !used {
		return o, err
	}
	prefix := c.id.key(partOutbox)
	err := c.group.Scan(prefix, store.PrefixEnd(prefix), func(item store.Item) bool {
		o.index(item)
		return true
	})
	return o, err
}

func (o *outbox) start() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, l := range o.lanes {
		l.schedule()
	}
}

// index counts a stored message in, and gives its lane if that is new. Messages come in the order of their lane.
func (o *outbox) index(item store.Item) (made *lane) {
	to := decodeDestination(item.Key[partOffset+len(partOutbox) : len(item.Key)-8])
	o.mu.Lock()
	defer o.mu.Unlock()
	o.add(to, amount{count: 1, size: int64(len(item.Value))})
	if o.lanes[to] != nil {
		return nil
	}
	first, _ := decodePosted(item) // the lane reports a failure when it reads the message
	made = &lane{outbox: o, to: to, from: first.Seq, oldest: first.time}
	if first.time.IsZero() {
		made.oldest = o.container.pool.runtime.Now()
	}
	o.lanes[to] = made
	return made
}

// admit counts a plugin's message into those of its transaction, unless there is no room for it. The limits are
// multiplied by times. A dry run has a nil outbox, which counts as empty.
func (o *outbox) admit(pending *loads, to Destination, size int, times int64) error {
	more := amount{count: 1, size: int64(size)}
	inLane, inGroup, all := pending.byLane[to], pending.byGroup[to.group()], pending.sent
	if o != nil {
		o.mu.Lock()
		inLane, inGroup, all = inLane.plus(o.byLane[to]), inGroup.plus(o.byGroup[to.group()]), all.plus(o.sent)
		o.mu.Unlock()
	}
	if inLane.count >= times*laneLimit.count || inLane.size+more.size > times*laneLimit.size {
		return wire.Errorf(wire.Overloaded, "the container has %d messages for %s that are not delivered yet; try again shortly", inLane.count, to)
	}
	countFits := fair.Admits(inGroup.count, more.count, times*outboxLimit.count-all.count)
	sizeFits := fair.Admits(inGroup.size, more.size, times*outboxLimit.size-all.size)
	if !countFits || !sizeFits {
		return wire.Errorf(wire.Overloaded, "the container has %d messages that are not delivered yet; try again shortly", all.count)
	}
	pending.add(to, more)
	return nil
}

// admitRelay is admit for a message that a subscription is owed. The subscriptions of one pool share twice its limit,
// so one alone gets the limit. Those of other pools have no part in it.
func (o *outbox) admitRelay(pending *loads, to Destination, size int, limit int64) bool {
	more := amount{count: 1, size: int64(size)}
	o.mu.Lock()
	inLane, inGroup := pending.byLane[to].plus(o.byLane[to]), pending.byGroup[to.group()].plus(o.byGroup[to.group()])
	o.mu.Unlock()
	if !fair.Admits(inLane.weight(), more.weight(), 2*limit-inGroup.weight()) {
		return false
	}
	pending.add(to, more)
	return true
}

// keepsFailing reports whether a lane has delivered nothing for a while, because a callback fails again and again.
func (o *outbox) keepsFailing(to Destination) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	l := o.lanes[to]
	return l != nil && l.streak.count >= failuresToDrop && time.Since(l.streak.since) >= dropAfter
}

// waiting gives what one lane holds.
func (o *outbox) waiting(to Destination) amount {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.byLane[to]
}
