package pool

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// handOverStall is for how long the handing over of a deleted pool's messages may make no progress in one try.
	handOverStall = 10 * time.Second
	handOverPoll  = 10 * time.Millisecond
	// sealsAtOnce is how many of a deleted pool's containers are claimed at a time. Their claims share Raft entries.
	sealsAtOnce = 64
)

// Erase deletes the state of a deleted pool from one data group. First it hands over the messages that the pool has
// sent, so it fails while their receivers can't be reached.
func (r *Runtime) Erase(ctx context.Context, id control.PoolID, group uint32) error {
	g := r.config.Groups.Group(group)
	if !r.runsProtocol1() {
		if err := r.handOver(ctx, id, g); err != nil {
			return fmt.Errorf("handing over the messages that it has sent: %w", err)
		}
	}
	return erase(ctx, id, g)
}

func erase(ctx context.Context, id control.PoolID, g *replica.Group) error {
	for {
		more, err := g.Propose(ctx, encodeErase(id))
		if err != nil || more != true {
			return err
		}
	}
}

// Deleted reports whether this is only what is left of a pool, which runs no plugin.
func (p *Pool) Deleted() bool { return p.deleted }

// handOver empties the outboxes of a deleted pool's containers. A node that has missed the deletion may still be
// committing calls. So it first stops all new claims, and then claims each container in the last epoch there is.
func (r *Runtime) handOver(ctx context.Context, id control.PoolID, g *replica.Group) error {
	if _, err := g.Propose(ctx, encodeSeal(id)); err != nil {
		return err
	}
	numbers, err := usedContainers(g, id)
	if err != nil {
		return err
	}
	name := cmp.Or(r.config.Control.Catalog().ErasingNames[id.String()], id.String())
	record := &control.Pool{Name: name, ID: id}
	remains := newPool(r, record)
	remains.deleted = true
	remains.current.Store(&release{pool: record})
	defer remains.current.Store(nil) // which ends its lanes

	var containers []*container
	var claims errgroup.Group
	claims.SetLimit(sealsAtOnce)
	for _, number := range numbers {
		c := remains.newContainer(number, newContainerID(id, number), g)
		containers = append(containers, c)
		claims.Go(func() error { return c.inTurn(ctx, func() error { return nil }) })
	}
	if err := claims.Wait(); err != nil {
		return err
	}
	for _, c := range containers {
		if err := c.awaitEmptyOutbox(ctx); err != nil {
			return err
		}
	}
	return nil
}

// usedContainers lists those of a pool's containers in a group that have ever been claimed.
func usedContainers(g *replica.Group, pool control.PoolID) (numbers []int, err error) {
	view, err := g.View()
	if err != nil {
		return nil, err
	}
	defer view.Close()
	end := newContainerID(pool, 0).backlog().key("")
	for next, more := 0, true; more; {
		more = false
		err := view.Scan(newContainerID(pool, next).key(""), end, func(first store.Item) bool {
			next, more = int(binary.BigEndian.Uint32([]byte(first.Key[partOffset-4:partOffset]))), true
			return false
		})
		if err != nil || !more {
			return numbers, err
		}
		// One whose head is gone is being erased already.
		if h, err := readHead(view, newContainerID(pool, next)); err != nil {
			return nil, err
		} else if h.epoch > 0 {
			numbers = append(numbers, next)
		}
		next++
	}
	return numbers, nil
}

// awaitEmptyOutbox goes by messages that are no longer in the outbox, though that may not be committed yet. They have
// reached their receivers either way.
func (c *container) awaitEmptyOutbox(ctx context.Context) error {
	var last wire.Backlog
	for progressed := time.Now(); ; time.Sleep(handOverPoll) {
		var left wire.Backlog
		c.outbox.Load().describe(func(_ Destination, lane wire.Backlog) { left.Add(lane) })
		if left.Messages == 0 {
			return nil
		}
		if left.Messages != last.Messages {
			last, progressed = left, time.Now()
		}
		if ctx.Err() != nil || time.Since(progressed) > handOverStall {
			return wire.Errorf(wire.Unavailable, "container %d still has %d: %s", c.number, left.Messages, cmp.Or(left.LastError, "their receivers have not answered"))
		}
	}
}
