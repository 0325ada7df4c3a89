package cluster

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/fair"
)

const (
	// stuckPause is the least time for which a container that would not move is left alone.
	stuckPause = 30 * time.Second
	// Containers move one at a time. But a move that takes over slowMove goes on beside the next, up to maxMoves,
	// which are shared by pool.
	slowMove = time.Second
	maxMoves = 16
)

// balancer is what the leader remembers between steps. A new leader starts its clocks afresh.
type balancer struct {
	*Service
	deadSince map[uint64]time.Time
	joined    int
	lastJoin  time.Time

	moving   []control.Move
	moved    chan moveResult // has room for all that are moving
	nextMove time.Time
	// stuck has the time at which a container failed to move. The keys have no destination.
	stuck map[control.Move]time.Time
}

type moveResult struct {
	move control.Move
	err  error
}

func (s *Service) keepBalance() {
	b := &balancer{Service: s, deadSince: map[uint64]time.Time{}, stuck: map[control.Move]time.Time{}, moved: make(chan moveResult, maxMoves)}
	s.repeat(b.step)
}

var errMore = errors.New("there may be more to do")

// step takes one step of repair, draining or rebalancing, if this node leads.
func (b *balancer) step(catalog *control.Catalog, seen *verdicts) (err error) {
	b.note(catalog)
	for len(b.moved) > 0 {
		b.finishMove(<-b.moved)
	}
	if catalog.Leader() != b.self.Node || seen.fenced || !b.Pools.Current() || b.Isolated() != nil {
		return nil
	}
	outlook := b.outlook(catalog)
	step, found := catalog.NextStep(outlook)
	switch {
	case !found && !outlook.NoMoreMoves && len(b.moving) == 0:
		// Only now are the stuck ones tried again, so that they can't take every turn from the others.
		maps.DeleteFunc(b.stuck, func(_ control.Move, since time.Time) bool { return time.Since(since) > stuckPause })
		return nil
	case !found:
	case step.Refound != nil:
		err = b.Control.Refound(b.ctx, step.Refound)
		if err == nil {
			b.Logger.Info("founding an unused group anew", "group", step.Refound.GetGroup(), "node", step.Refound.GetFounder())
		}
	case step.Remove != 0 && slices.Contains(b.Control.Voters(), step.Remove):
		// It became a voter of the control group just before its removal began, and that has yet to be reported.
	case step.Remove != 0:
		_, err = b.Control.Report(b.ctx, control.Removed, *catalog.Member(step.Remove))
		b.Logger.Info("removing a node for good", "node", step.Remove)
	case step.Move.To != 0:
		b.startMove(step.Move)
	default:
		err = b.Control.Edit(b.ctx, step.Edit)
		if err == nil && step.Edit.Node != 0 {
			b.Logger.Info("changing a group's replicas", "group", step.Edit.Group, "change", step.Edit.Kind, "node", step.Edit.Node)
		}
	}
	return errors.Join(err, errMore)
}

func (b *balancer) outlook(catalog *control.Catalog) control.Outlook {
	return control.Outlook{
		Lost: func(id uint64) bool {
			since, dead := b.deadSince[id]
			return dead && time.Since(since) >= b.ReplaceAfter || catalog.Displaced(id)
		},
		Stuck: func(m control.Move) bool {
			m.To = 0
			_, stuck := b.stuck[m]
			return stuck
		},
		Calm:        time.Since(b.lastJoin) >= b.RebalanceDelay,
		Moving:      b.moving,
		NoMoreMoves: len(b.moving) >= maxMoves || time.Now().Before(b.nextMove),
		AtShare:     b.poolsAtShare(),
	}
}

// poolsAtShare gives those that have their share of maxMoves under way.
func (b *balancer) poolsAtShare() map[control.PoolID]bool {
	held, atShare := map[control.PoolID]int64{}, map[control.PoolID]bool{}
	for _, move := range b.moving {
		held[move.PoolID]++
		atShare[move.PoolID] = !fair.Admits(held[move.PoolID], 1, int64(maxMoves-len(b.moving)))
	}
	return atShare
}

// startMove returns when some move has ended, or after slowMove.
func (b *balancer) startMove(move control.Move) {
	b.moving = append(b.moving, move)
	b.tasks.Go(func() {
		_, err := b.migrate(b.ctx, migration{move.Pool, move.Container, move.To})
		b.moved <- moveResult{move, err}
	})
	select {
	case result := <-b.moved:
		b.finishMove(result)
	case <-time.After(slowMove):
	}
	b.nextMove = time.Now().Add(b.MovePause)
	time.Sleep(min(b.MovePause, recheck)) // the rest of a longer pause holds up only moves
}

func (b *balancer) finishMove(result moveResult) {
	move := result.move
	b.moving = slices.DeleteFunc(b.moving, func(other control.Move) bool { return other == move })
	if result.err != nil && b.ctx.Err() == nil {
		b.Logger.Warn("a container stays where it is for now", "pool", move.Pool, "container", move.Container, "error", result.err)
		move.To = 0
		b.stuck[move] = time.Now()
	}
}

func (b *balancer) note(catalog *control.Catalog) {
	if joined := catalog.Joined(); joined != b.joined {
		b.joined, b.lastJoin = joined, time.Now()
	}
	for _, m := range catalog.Members {
		if _, known := b.deadSince[m.ID]; !m.Dead {
			delete(b.deadSince, m.ID)
		} else if !known {
			b.deadSince[m.ID] = time.Now()
		}
	}
}
