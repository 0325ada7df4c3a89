package replica

import (
	"cmp"
	"errors"
	"fmt"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A snapshot is a frame with Raft's message, frames of items, and an empty frame,
// which the receiver echoes once it has dealt with it all.
const (
	snapshotFrameSize = 256 << 10
	// clearStep is how many keys one write deletes from the state that is not in use.
	clearStep = 4000
)

// sendSnapshot streams the applied state, which may be newer than Raft asked for.
func (g *Group) sendSnapshot(m *raftpb.Message) {
	s, to := g.set, m.GetTo()
	m.Snapshot = &raftpb.Snapshot{Metadata: g.log.position()}
	header := appendMessage(nil, g.number, m)
	view, err := g.View()
	s.tasks.Go(func() {
		if err == nil {
			err = s.config.Transport.Stream(s.ctx, to, func(stream Stream) error { return writeSnapshot(stream, header, view) })
			view.Close()
		}
		status := raft.SnapshotFinish
		if err != nil {
			status = raft.SnapshotFailure
			s.config.Logger.Debug("a snapshot was not delivered", "group", g.number, "node", to, "error", err)
		}
		_ = s.onLoop(func() { g.raft.ReportSnapshot(to, status) }) // of no interest once stopped
	})
}

func writeSnapshot(stream Stream, header []byte, state store.Reader) error {
	err := stream.Write(header)
	if err != nil {
		return err
	}
	var frame []byte
	scanErr := state.Scan("", "", func(item store.Item) bool {
		if frame = store.AppendChange(frame, store.Change{Item: item}); len(frame) >= snapshotFrameSize {
			err, frame = stream.Write(frame), nil
		}
		return err == nil
	})
	if err = cmp.Or(err, scanErr); err == nil && len(frame) > 0 {
		err = stream.Write(frame)
	}
	if err == nil {
		err = stream.Write(nil)
	}
	if err == nil {
		_, err = stream.Read()
	}
	return err
}

// ReceiveSnapshot stores a snapshot beside the group's state, off the loop. One
// write then switches over, so a crash at any point leaves one or the other whole.
func (s *Set) ReceiveSnapshot(from uint64, stream Stream) error {
	header, err := stream.Read()
	if err != nil {
		return err
	}
	d, err := s.decode(&codec.Decoder{Rest: header})
	g, m := d.group, d.message
	if err != nil || m.GetType() != raftpb.MsgSnap || m.GetFrom() != from {
		return errors.New("a snapshot with a malformed header")
	}
	// One that is still arriving is from a sender that has given up, or been deposed.
	if earlier := g.arriving.Swap(&stream); earlier != nil {
		(*earlier).Close()
	}
	defer g.arriving.CompareAndSwap(&stream, nil)
	g.spareLock <- struct{}{}
	defer func() { <-g.spareLock }()
	if err = g.clearSpare(); err == nil {
		err = g.fillSpare(stream)
	}
	if err == nil {
		err = s.onLoop(func() {
			// The leader finds out that one was ignored, here or by Raft, and sends another.
			if at := m.GetSnapshot().GetMetadata(); !(place{at.GetTerm(), at.GetIndex()}).before(g.log.forgotten) {
				_ = g.raft.Step(m)
			}
		})
	}
	if err == nil {
		err = stream.Write(nil)
	}
	if errors.Is(err, ErrStopped) {
		return err // the switch may be on disk, so there is no telling which is spare
	}
	return cmp.Or(err, g.clearSpare())
}

// spareKind names the copy of the state that is not in use.
func (g *Group) spareKind() byte {
	if g.stored.Load().Prefix[0] == kindState {
		return kindOtherState
	}
	return kindState
}

func (g *Group) fillSpare(stream Stream) error {
	prefix := groupKey(g.spareKind(), g.number)
	for {
		frame, err := stream.Read()
		if err != nil || len(frame) == 0 {
			return err
		}
		var batch store.Batch
		if err := batch.AddEncoded(prefix, frame); err != nil {
			return fmt.Errorf("a snapshot of group %d: %w", g.number, err)
		}
		if err := g.set.config.Store.Write(&batch); err != nil {
			return err
		}
	}
}

func (g *Group) clearSpare() error {
	db, start := g.set.config.Store, groupKey(g.spareKind(), g.number)
	for end := store.PrefixEnd(start); g.set.ctx.Err() == nil; {
		var batch store.Batch
		err := db.Scan(start, end, func(item store.Item) bool {
			batch.Delete(item.Key)
			start = item.Key
			return batch.Len() < clearStep
		})
		if err != nil || batch.Len() == 0 {
			return err
		}
		if err := db.Write(&batch); err != nil {
			return err
		}
	}
	return ErrStopped
}

// clearLeftovers frees what a snapshot left when a crash cut it short.
func (s *Set) clearLeftovers() {
	for _, g := range s.Groups() {
		select {
		case g.spareLock <- struct{}{}:
			_ = g.clearSpare() // the next snapshot tries again
			<-g.spareLock
		default:
		}
	}
}

// install switches to the spare state, once that choice is synced.
func (g *Group) install(snapshot *raftpb.Snapshot) error {
	stored := &store.Prefixed{Prefix: groupKey(g.spareKind(), g.number), Base: g.set.config.Store}
	g.stateMu.Lock()
	g.stored.Store(stored)
	g.changes, g.cache = &store.Batch{}, &readCache{}
	g.stateMu.Unlock()
	g.ticksBehind = 0
	if err := cmp.Or(g.log.restore(snapshot), g.load()); err != nil {
		return err
	}
	own := g.sessions[g.set.config.Node]
	for len(g.flights) > 0 && !own.precedes(g.origin(g.flights[0].serial)) {
		fail(g.flights[0].proposals, wire.Errorf(wire.OutcomeUnknown, "the node fell behind while the change was being committed"))
		g.flights = g.flights[1:]
	}
	return nil
}
