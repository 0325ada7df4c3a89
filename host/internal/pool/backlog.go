package pool

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// What a container's subscriptions bring waits in its backlog. A backlog is a second container with the same group,
// owner and epoch, and with no plugin. So taking a message into it never waits for a callback, and a subscriber that
// is slow or failing holds up nobody else. Its outbox has one lane for each subscription, which ends at the container.
//
// A parcel keeps its Lane and Seq on the way through. The backlog and the container each have a cursor for that lane,
// so the parcel takes effect once, also if the container was given it directly under peer protocol 1.

// backlogBit is set in the number that a backlog has in its containerID.
const backlogBit = 1 << 31

func (p *Pool) backlog(number int) *container {
	c := p.container(number)
	if c.backlog.Load() == nil {
		c.backlog.CompareAndSwap(nil, p.newContainer(number, c.id.backlog(), c.group))
	}
	return c.backlog.Load()
}

func backlogLimit(spec wire.PoolSpec) int64 {
	return int64(cmp.Or(spec.Limits.Backlog, control.DefaultBacklog))
}

// Cursor gives the last Seq that a container or its backlog has taken from a lane, by this node's copy of them.
// That may be behind, and is 0 on a node that has no copy.
func (p *Pool) Cursor(number int, lane string) uint64 {
	c := p.container(number)
	// After a failure to read, the container itself decides.
	queued, _ := readCursor(c.group, c.id.backlog(), lane)
	delivered, _ := readCursor(c.group, c.id, lane)
	return max(queued.seq, delivered.seq)
}

// enqueue stores parcels in a backlog, and tells of each whether it has been dealt with. Once it has left one parcel of
// a subscription, it leaves the later ones too, to keep their order.
func (c *container) enqueue(ctx context.Context, parcels []Parcel) (taken []bool, err error) {
	if err := c.group.Writable(); err != nil {
		return nil, err
	}
	p, full := c.newPost(), map[Destination]bool{}
	var pending loads
	taken = make([]bool, len(parcels))
	for i, parcel := range parcels {
		to := backlogLane(parcel)
		if full[to] {
			continue
		}
		taken[i], err = c.enqueueOne(p, &pending, parcel)
		if err != nil {
			return nil, err
		}
		if !taken[i] {
			full[to] = true
			c.pool.warnings.full.warn(c, "a subscription's backlog is full, so its messages wait at their source", "subscription", to.Name)
		}
	}
	return taken, c.save(ctx, p.changes)
}

func backlogLane(parcel Parcel) Destination {
	if parcel.Subscription == "" {
		return Destination{Source: SourceBacklog, Name: fromDeletedPools + strings.TrimPrefix(parcel.Lane, LaneContainer)}
	}
	return Destination{Source: SourceBacklog, Name: parcel.Subscription}
}

// fromDeletedPools is the subscription under which a backlog keeps what a deleted pool had sent to its container.
const fromDeletedPools = "deleted pool "

// A full backlog drops a subscription's messages once its callback has failed this often on one, over this long. Time
// alone would not do, since a retry may wait long for its turn.
const (
	failuresToDrop = 5
	dropAfter      = 3 * time.Second
)

// streak is the failures of a lane's first message in its callback.
type streak struct {
	count int
	since time.Time // on the monotonic clock
}

func (s *streak) note(failed Failed) {
	switch {
	case !failed.Attempted:
		*s = streak{}
	case s.count == 0:
		*s = streak{count: 1, since: time.Now()}
	default:
		s.count++
	}
}

// enqueueOne queues a parcel if there is room. Otherwise it leaves the parcel with its source, which can keep it for a
// while yet. But a subscription whose callback fails may take nothing for days, so its parcel is dropped and counted in a gap.
func (c *container) enqueueOne(p post, pending *loads, parcel Parcel) (took bool, err error) {
	at, err := readCursor(p.state, c.id, parcel.Lane)
	if err != nil || parcel.Seq <= at.seq {
		return true, err
	}
	to, payload := backlogLane(parcel), marshal(parcel.record())
	switch {
	case parcel.Gap > 0:
		err = c.recordGap(p, parcel.Subscription, parcel.Gap)
	case c.admitToBacklog(pending, to, len(payload)):
		err = p.send(to, "", payload)
	case parcel.Subscription != "" && c.outbox.Load().keepsFailing(to):
		err = c.recordGap(p, parcel.Subscription, 1)
	default:
		return false, nil
	}
	cursor{seq: parcel.Seq}.write(p, parcel.Lane)
	return true, err
}

// admitToBacklog counts a message into those of its transaction, if there is room for it. A subscription that the spec
// names without a wildcard always has room for one, so it goes on however much the others hold.
func (c *container) admitToBacklog(pending *loads, to Destination, size int) bool {
	o, spec := c.outbox.Load(), c.pool.spec()
	if o.admitRelay(pending, to, size, backlogLimit(*spec)) {
		return true
	}
	source, name, _ := strings.Cut(to.Name, " ")
	if pending.byLane[to].count+o.waiting(to).count > 0 || !spec.Subscribe.Names(source, name) {
		return false
	}
	pending.add(to, amount{count: 1, size: int64(size)})
	return true
}

// otherSubscriptions has the gaps for which a backlog has no room in letters of their own.
const otherSubscriptions = "other subscriptions"

// recordGap adds dropped messages to a subscription's dead letter, of which there is one until it is discarded.
func (c *container) recordGap(p post, subscription string, count uint64) error {
	key := c.id.key(partGap) + subscription
	name, found, err := p.state.Get(key)
	if err != nil {
		return err
	}
	tally, err := p.letterTally()
	if err != nil {
		return err
	}
	if !found && tally.GetCount() >= letterLimit.count && subscription != otherSubscriptions {
		return c.recordGap(p, otherSubscriptions, count)
	}
	letter := &pb.DeadLetter{Subscription: []byte(subscription)}
	if found {
		if _, err := load(p.state, c.id.letterKey(partLetter, string(name)), letter); err != nil {
			return err
		}
	}
	letter.Gap += count
	letter.Reason = fmt.Appendf(nil, "%d messages of %s were dropped, because the subscriber was too far behind", letter.Gap, subscription)
	c.pool.warnings.gap.warn(c, "a subscription is too far behind, so it misses messages", "subscription", subscription)
	if found {
		p.updateLetter(letter)
		return nil
	}
	if err := p.addLetter(letter, nil); err != nil {
		return err
	}
	p.changes.Put(key, []byte(letter.GetName()))
	return nil
}

// divert queues a topic's messages for subscribers that could not be given them. What does not fit is summed up in
// one stored gap parcel for each lane. That joins the lane later, and until then nothing else does, to keep the order.
func (l *lane) divert(p post, diversions []diversion) error {
	if len(diversions) == 0 {
		return nil
	}
	if err := l.outbox.container.group.Writable(); err != nil {
		return err
	}
	var pending loads
	for _, d := range diversions {
		key := p.id.key(partGap) + d.to.key()
		gap := &pb.Parcel{}
		if _, err := load(p.state, key, gap); err != nil {
			return err
		}
		for _, parcel := range d.parcels {
			payload := marshal(parcel.record())
			if gap.GetGap() > 0 || !l.outbox.admitRelay(&pending, d.to, len(payload), d.limit) {
				gap = Parcel{Lane: parcel.Lane, Seq: parcel.Seq, Subscription: parcel.Subscription, Gap: gap.GetGap() + 1}.record()
				continue
			}
			if err := p.send(d.to, "", payload); err != nil {
				return err
			}
		}
		if gap.GetGap() == 0 {
			continue
		}
		p.changes.Put(key, marshal(gap))
		if pending.byLane[d.to].count+l.outbox.waiting(d.to).count == 0 { // so no delivery will come to close it
			if err := p.closeGap(d.to); err != nil {
				return err
			}
		}
	}
	return nil
}

// closeGap moves a lane's gap parcel, if it has one, to the lane's end.
func (p post) closeGap(to Destination) error {
	key := p.id.key(partGap) + to.key()
	gap, found, err := p.state.Get(key)
	if !found {
		return err
	}
	p.changes.Delete(key)
	return p.send(to, "", gap)
}
