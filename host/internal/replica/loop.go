package replica

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/meshhost/meshhost/host/internal/store"
)

const (
	tickInterval  = 100 * time.Millisecond
	electionTicks = 10
	// turnSize bounds the commands that enter one turn, and so the time for
	// which one sync holds up everyone.
	turnSize = 8 << 20
)

func (s *Set) run() {
	defer close(s.done)
	defer s.stop()
	s.err = s.loop()
	if s.err != nil {
		s.config.Logger.Error("storage failed; the node stops", "error", s.err)
	}
	for _, g := range s.Groups() {
		g.abandon(s.err)
	}
}

func (s *Set) loop() error {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for {
		var err error
		var job errand
		select {
		case <-s.ctx.Done():
			return s.checkpointAlone(func(g *Group) bool { return g.log.behind > 0 })
		case <-ticker.C:
			s.ticks.Add(1)
			s.lastTick.Store(new(time.Now()))
			s.withdrawn.Store(len(s.Groups()[0].Voters()) > 1 && s.config.Store.Space() == store.SpaceNone)
			s.reportUnreachable()
			for _, g := range s.Groups() {
				g.tick()
			}
			err = s.checkpointAlone((*Group).checkpointOverdue)
		case job = <-s.errands:
			job.run()
		case <-s.wake:
			// Whoever woke the loop made it the next to run. Letting the other
			// runnable callers go first gives them a share in this turn.
			runtime.Gosched()
		}
		if err = cmp.Or(err, s.failure); err != nil {
			return err
		}
		if err := s.stepInbox(); err != nil {
			return err
		}
		s.admit()
		if err := s.settle(s.writePatiently); err != nil {
			return err
		}
		if job.done != nil {
			close(job.done)
		}
	}
}

// errand is work for the loop from another goroutine.
type errand struct {
	run  func()
	done chan struct{}
}

// onLoop runs a function on the loop, and waits until what it set off is synced.
func (s *Set) onLoop(run func()) error {
	job := errand{run, make(chan struct{})}
	select {
	case s.errands <- job:
	case <-s.done:
	}
	select {
	case <-job.done:
		return nil
	case <-s.done:
		return ErrStopped
	}
}

// admit hands waiting proposals and barriers to Raft.
func (s *Set) admit() {
	budget, held := turnSize, s.held()
	s.rotation++
	for i := range s.Groups() {
		g := s.Groups()[(s.rotation+i)%len(s.Groups())]
		g.startRound()
		budget -= g.proposeQueued(budget, held)
	}
}

// settle takes turns until no group has work. A turn makes at most one write.
func (s *Set) settle(write func(*store.Batch) error) error {
	type work struct {
		group *Group
		ready raft.Ready
	}
	var turn []work
	for {
		var batch store.Batch
		turn = turn[:0]
		for _, g := range s.Groups() {
			if !g.raft.HasReady() {
				continue
			}
			ready := g.raft.Ready()
			if err := g.begin(&batch, ready); err != nil {
				return fmt.Errorf("group %d: %w", g.number, err)
			}
			turn = append(turn, work{g, ready})
		}
		if len(turn) == 0 {
			return nil
		}
		s.flush()
		if batch.Len() > 0 {
			if err := s.checkpointWith(&batch, (*Group).checkpointDue, write); err != nil {
				return err
			}
		}
		for _, w := range turn {
			if err := w.group.advance(w.ready); err != nil {
				return fmt.Errorf("group %d: %w", w.group.number, err)
			}
		}
		s.flush()
	}
}

// checkpointWith writes batch together with the checkpoints that are due.
func (s *Set) checkpointWith(batch *store.Batch, due func(*Group) bool, write func(*store.Batch) error) error {
	var staged []*Group
	for _, g := range s.Groups() {
		if due(g) {
			g.stageCheckpoint(batch)
			staged = append(staged, g)
		}
	}
	if batch.Len() == 0 {
		return nil
	}
	if err := write(batch); err != nil {
		return err
	}
	for _, g := range staged {
		if err := g.finishCheckpoint(); err != nil {
			return err
		}
	}
	return nil
}

// checkpointAlone spends a write on checkpoints only. They can wait for room on
// the disk, since the log has all that they hold.
func (s *Set) checkpointAlone(due func(*Group) bool) error {
	err := s.checkpointWith(&store.Batch{}, due, s.config.Store.Write)
	if errors.Is(err, store.ErrDiskFull) {
		return nil
	}
	return err
}

// writePatiently waits for room on the disk, because Raft can't take back
// entries that it has handed out. Proposals are refused well before this
// point, so it takes another program filling the disk to get here.
func (s *Set) writePatiently(batch *store.Batch) error {
	for first := true; ; first = false {
		err := s.config.Store.Write(batch)
		if !errors.Is(err, store.ErrDiskFull) {
			return err
		}
		if first {
			s.config.Logger.Error("the disk filled up during a write; waiting for space")
		}
		select {
		case <-s.ctx.Done():
			return err
		case <-time.After(tickInterval):
		}
	}
}
