package pool

import (
	"context"
	"errors"
	"time"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// laneWorkers is how many lanes a node works on at once. One pool's lanes get half at most. Both numbers are shared
	// by pair of pool and group of destinations, so a pool's lanes to a receiver that hangs leave workers for its others.
	laneWorkers = 1024
	// workTime is after how long a lane lets others have its worker.
	workTime = 250 * time.Millisecond
	// failuresBeforeWarning keeps a brief failover out of the node's log.
	failuresBeforeWarning = 6
)

// errSuperseded ends the work of a lane whose container has been claimed again, and so has new lanes.
var errSuperseded = wire.Errorf(wire.Unavailable, "the container has been claimed again")

// lane delivers one destination's messages in order. It exists while there are any. At any time it either waits for
// a worker, has one, or waits out a pause, and only with a worker does it have a goroutine.
type lane struct {
	outbox *outbox
	to     Destination

	// from belongs to the worker. No message before it is left, which saves walking over the store's marks of deletion.
	from uint64

	// These are under the outbox's lock.
	oldest      time.Time
	failures    int
	streak      streak
	lastError   string
	lastErrorAt time.Time
}

func (l *lane) schedule() {
	p := l.outbox.container.pool
	r, group := p.runtime, l.to.group()
	pair := p.name + " to " + group
	run := func() {
		err := l.work(r.ctx)
		r.laneWorkers.Release(pair, 1)
		p.laneWorkers.Release(group, 1)
		l.goOn(err)
	}
	p.laneWorkers.Request(group, 1, func() {
		r.laneWorkers.Request(pair, 1, func() { r.spawn(run) })
	})
}

// work delivers some shipments. It returns nil unless the lane has to pause.
func (l *lane) work(ctx context.Context) error {
	carry := *l.outbox.container.pool.runtime.carrier.Load()
	last := &Shipment{}
	var failure error
	for began := time.Now(); ; {
		next, err := l.exchange(ctx, last)
		if err != nil {
			return err
		}
		outOfTime := last.lane != nil && time.Since(began) > workTime
		if failure != nil || len(next.Messages) == 0 || outOfTime {
			return failure
		}
		next.done, failure = carry(ctx, next)
		if refusal, refused := errors.AsType[Undeliverable](failure); refused {
			next.refusal, failure = &refusal, nil
		}
		if next.done == 0 && failure != nil {
			return failure
		}
		last = next
	}
}

// goOn decides what follows a round of work.
func (l *lane) goOn(failure error) {
	o := l.outbox
	c := o.container
	if errors.Is(failure, errSuperseded) || c.abandoned(failure) {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if failure == nil && o.byLane[l.to].count == 0 {
		delete(o.lanes, l.to)
		return
	}
	if failure == nil {
		l.schedule()
		return
	}
	// Even a lane that seems empty goes on: its last commit may have failed, and only a new claim shows that.
	l.failures++
	l.lastError, l.lastErrorAt = shorten(failure.Error(), maxReasonSize), c.pool.runtime.Now()
	pause := Backoff(l.failures)
	if failed, ok := errors.AsType[Failed](failure); ok {
		pause = failed.Pause
		l.streak.note(failed)
	} else if l.failures >= failuresBeforeWarning {
		c.pool.warnings.heldUp.warn(c, "a container's messages are held up", "to", l.to.String(), "error", failure)
	}
	time.AfterFunc(pause, l.schedule)
}

// inTurn is the container's, for as long as the lane is current. After a new claim it is not: another node may
// have owned the container meanwhile, and taken the same messages out.
func (l *lane) inTurn(ctx context.Context, work func() error) error {
	c := l.outbox.container
	return c.inTurn(ctx, func() error {
		if c.outbox.Load() != l.outbox {
			return errSuperseded
		}
		return work()
	})
}

// exchange takes what was dealt with of one shipment out of the outbox, and gives the next.
func (l *lane) exchange(ctx context.Context, last *Shipment) (*Shipment, error) {
	c := l.outbox.container
	next := &Shipment{From: c.pool, Container: c.number, To: l.to, lane: l}
	err := l.inTurn(ctx, func() error {
		if err := l.settle(ctx, last); err != nil {
			return err
		}
		return l.read(next)
	})
	return next, err
}

// settle commits what a Carrier has done. The turn must be held.
func (l *lane) settle(ctx context.Context, s *Shipment) error {
	c := l.outbox.container
	p := c.newPost()
	parked, err := l.parkRefused(p, s)
	if err != nil {
		return err
	}
	gone := s.Messages[:s.done+parked]
	if len(gone) == 0 && s.refusal != nil {
		return p.errCannotPark(s.refusal)
	}
	if len(gone) == 0 {
		return nil
	}
	var freed amount
	for _, m := range gone {
		freed = freed.plus(amount{count: -1, size: -int64(m.size)})
	}
	if err := p.remove(l.to, gone); err != nil {
		return err
	}
	if s.Memo != nil {
		p.changes.Put(p.id.key(partMemo)+l.to.key(), s.Memo)
	}
	if err := l.divert(p, s.diversions); err != nil {
		return err
	}
	if l.to.Source == SourceSubscriber {
		if err := p.closeGap(l.to); err != nil {
			return err
		}
	}
	if err := c.save(ctx, p.changes); err != nil {
		return err
	}
	l.from = gone[len(gone)-1].Seq + 1
	l.outbox.mu.Lock()
	defer l.outbox.mu.Unlock()
	l.outbox.add(l.to, freed)
	l.failures, l.lastError, l.lastErrorAt = 0, "", time.Time{}
	l.streak = streak{}
	return nil
}

// parkRefused makes dead letters of the messages that the Carrier has refused, while there is room, and counts them.
func (l *lane) parkRefused(p post, s *Shipment) (parked int, err error) {
	if s.refusal == nil {
		return 0, nil
	}
	c := l.outbox.container
	refused := s.Messages[s.done:]
	if !s.refusal.Rest {
		refused = refused[:1]
	}
	if c.pool.Deleted() { // it has no state left to park them in
		c.pool.warnings.parked.warn(c, "a deleted pool's messages can't be delivered, and go with it", "to", l.to.String(), "reason", s.refusal.Reason)
		return len(refused), nil
	}
	for _, m := range refused {
		fits, err := p.parkOutgoing(l.to, m, s.refusal.Reason)
		if err != nil || !fits {
			return parked, err
		}
		parked++
		c.noteParked(s.refusal)
	}
	return parked, nil
}

// read fills a shipment with the lane's first messages. The turn must be held.
func (l *lane) read(s *Shipment) (err error) {
	c := l.outbox.container
	count := min(l.outbox.waiting(l.to).count, shipmentCount)
	if count == 0 {
		return nil
	}
	state, prefix, size := c.ledger.reader(), c.id.key(partOutbox)+l.to.key(), 0
	scanErr := state.Scan(prefix+feed.Number(l.from), store.PrefixEnd(prefix), func(item store.Item) bool {
		var m Posted
		m, err = decodePosted(item)
		s.Messages = append(s.Messages, m)
		size += len(item.Value)
		return err == nil && int64(len(s.Messages)) < count && size < shipmentSize
	})
	if err := errors.Join(scanErr, err); err != nil {
		return err
	}
	if len(s.Messages) == 0 { // its pool is being erased
		return ErrMoved
	}
	if first := s.Messages[0].time; !first.IsZero() {
		l.outbox.mu.Lock()
		l.oldest = first
		l.outbox.mu.Unlock()
	}
	s.Memo, _, err = state.Get(c.id.key(partMemo) + l.to.key())
	return err
}
