package pool

import (
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A container may have thousands of lanes, and be the receiver of as many. Only a few of those wait for its turn among
// the calls. So it still takes calls, and a full mailbox stops no delivery. A delivery runs the plugin, so there are fewer.
const choresInLine, deliveriesInLine = 16, 2

// notice sets going the messages and timers among changes that are about to be appended to the ledger.
func (c *container) notice(changes *store.Batch) {
	for change := range changes.All() {
		switch part := partOf(change.Key); {
		case part == partOutbox && !change.Deleted:
			if made := c.outbox.Load().index(change.Item); made != nil {
				made.schedule()
			}
		case part == partDue:
			c.noticeTimer(change)
		case part == partLetterTally:
			letters := &pb.DeadLetterTally{}
			_ = proto.Unmarshal(change.Value, letters) // it has just been encoded
			c.noticeLetters(letters)
		}
	}
}

// findChores sets going what a container had waiting when this node claimed it.
func (c *container) findChores() error {
	o, err := readOutbox(c)
	if err != nil {
		return err
	}
	if err := c.findTimers(); err != nil {
		return err
	}
	c.outbox.Store(o)
	o.start()
	return nil
}

func (c *container) findTimers() error {
	if _, used, err := c.group.Get(c.id.key(partTally)); !used || c.pool.Deleted() {
		return err
	}
	prefix := c.id.key(partDue)
	return c.group.Scan(prefix, store.PrefixEnd(prefix), func(first store.Item) bool {
		c.arm(dueOf(first.Key))
		return false
	})
}

// resume claims a container without waiting for a call, so that its messages go and its timers fire.
// One that has never moved is left alone unless it has been used.
//
// A backlog is claimed only if it has been used, which is checked after its container is claimed. From then on an
// earlier owner can't be the first to use it; see Machine.Apply.
func (p *Pool) resume(ctx context.Context, at control.Address, number int) {
	c := p.container(number)
	claimIf := func(always bool, c *container) error {
		if err := c.group.Barrier(ctx); err != nil {
			return err
		}
		h, err := readHead(c.group, c.id)
		if err != nil || h.epoch == 0 && !always {
			return err
		}
		return c.inTurn(ctx, func() error { return nil })
	}
	for failures := 1; ; failures++ {
		err := claimIf(at.Epoch > 1, c)
		if err == nil {
			err = claimIf(false, p.backlog(number))
		}
		if err == nil || c.abandoned(err) || !c.pause("messages and timers", failures, err) {
			return
		}
	}
}

// inTurn does a chore in the container's turn. It returns once all that the chore
// wrote or read is durable, and the node is known to be the owner.
func (c *container) inTurn(ctx context.Context, work func() error) error {
	// A turn may claim the container again, which sets its chores going anew. On a stopping node they would never end.
	if ctx.Err() != nil {
		return wire.Errorf(wire.Unavailable, "the work was cancelled before it ran: %v", ctx.Err())
	}
	if err := c.enterBehind(ctx, c.chores); err != nil {
		return err
	}
	var held gate
	err := c.openLedger(ctx)
	if err == nil {
		err = work()
		held = c.ledger.append(write{})
	}
	c.leave()
	if err != nil {
		return err
	}
	return held.wait(ctx)
}

// abandoned reports whether an error means that the container's chores are no longer this node's.
func (c *container) abandoned(err error) bool {
	if err == nil {
		return false
	}
	return c.pool.current.Load() == nil || errors.Is(err, ErrMoved) && c.pool.Owner(c.number).Node != c.pool.runtime.config.Node
}

// pause waits out a backoff, and reports false if the node stops first.
func (c *container) pause(what string, failures int, err error) bool {
	if failures >= failuresBeforeWarning {
		c.pool.warnings.heldUp.warn(c, "a container's "+what+" are held up", "error", err)
	}
	select {
	case <-c.pool.runtime.ctx.Done():
		return false
	case <-time.After(Backoff(failures)):
		return true
	}
}

// spawn runs work that Close waits for, unless that has begun.
func (r *Runtime) spawn(work func()) {
	r.spawnMu.RLock()
	defer r.spawnMu.RUnlock()
	if r.ctx.Err() == nil {
		r.tasks.Go(work)
	}
}
