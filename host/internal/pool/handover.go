package pool

import (
	"context"
	"fmt"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// drainPoll is the pause between two askings of work_remaining.
const drainPoll = 10 * time.Millisecond

// Plug is a container whose calls are being held back. Remove must be called.
type Plug struct {
	c *container
	// Epoch is the one in which this node owns the container.
	Epoch uint64
}

// Plug waits for the calls ahead, and makes later ones wait.
func (p *Pool) Plug(ctx context.Context, number int) (Plug, error) {
	c, err := p.ownContainer(ctx, number)
	if err == nil {
		err = c.enter(ctx)
	}
	if err != nil {
		return Plug{}, err
	}
	at := p.Owner(number)
	if at.Node != p.runtime.config.Node {
		c.leave()
		return Plug{}, ErrMoved
	}
	return Plug{c: c, Epoch: at.Epoch}, nil
}

// Drain asks work_remaining until it gives 0, for patience at most, and runs
// migrate unless to is nil. It returns once all that they wrote is durable.
func (plug Plug) Drain(ctx context.Context, patience time.Duration, to *abi.Node) error {
	c := plug.c
	if c.guest == nil && to == nil {
		return nil
	}
	if c.ledger == nil { // then it may never have run, and have nothing to hand over
		if err := c.group.Barrier(ctx); err != nil {
			return err
		}
		if last, err := readLife(c.group, c.id); last == nil || err != nil {
			return err
		}
	}
	for deadline := time.Now().Add(patience); ; time.Sleep(drainPoll) {
		var left abi.Number
		output, err := c.transact(ctx, abi.WorkRemaining, nil)
		if err != nil {
			return err
		}
		if err := abi.Unmarshal(output, &left); err != nil {
			return wire.Errorf(wire.PluginError, "the work_remaining callback gave no Number: %v", err)
		}
		if left.Value <= 0 {
			break
		}
		if time.Now().After(deadline) {
			return wire.Errorf(wire.Conflict, "container %d of pool %s still has %d units of work after %s, so it stays where it is", c.number, c.pool.name, left.Value, patience)
		}
	}
	if to == nil {
		return nil
	}
	_, err := c.transact(ctx, abi.Migrate, abi.Marshal(to))
	return err
}

// transact runs a callback in the turn that is held, and waits until it is durable.
func (c *container) transact(ctx context.Context, callback abi.Callback, input []byte) ([]byte, error) {
	if err := c.openLedger(ctx); err != nil {
		return nil, err
	}
	if err := c.prepare(ctx); err != nil {
		return nil, err
	}
	result, err := c.guest.invoke(callback, Call{Input: input}, c.ledger.reader())
	if err != nil {
		return nil, fmt.Errorf("the %s callback failed: %w", callback, err)
	}
	if !result.handled {
		result.output = nil
	}
	w, err := c.reserve(ctx, result.changes, false)
	if err != nil {
		return nil, err
	}
	c.permit.rest()
	return result.output, c.commit(w).wait(ctx)
}

// Move gives the change of address that hands the container to a node.
func (plug Plug) Move(to uint64) control.Move {
	return control.Move{Pool: plug.c.pool.name, PoolID: plug.c.pool.id, Container: plug.c.number, Epoch: plug.Epoch, To: to}
}

// Remove unregisters the container if it has moved, and lets the waiting calls go
// on: to run here, or to be sent after it.
func (plug Plug) Remove() {
	c := plug.c
	if c.pool.Owner(c.number).Epoch != plug.Epoch {
		c.unregister()
	}
	c.leave()
}
