package replica

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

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

// maxSnapshotsPerNode bounds the data groups that are streamed to one node at a time. Each
// stream writes to the receiver's store, and competes there with the syncs of its calls.
const maxSnapshotsPerNode = 2

// snapshotQueue is the snapshots for one node.
type snapshotQueue struct {
	sending int
	waiting []waitingSnapshot
}

type waitingSnapshot struct {
	group   *Group
	raft    *raft.RawNode // which asked for it
	message *raftpb.Message
}

// queueSnapshot sends the snapshot that Raft asks for, once the receiver has a free slot.
// The control group's does not wait, since a node can do nothing without the catalog.
func (s *Set) queueSnapshot(g *Group, m *raftpb.Message) {
	if g.number == 0 {
		g.sendSnapshot(m, func() {})
		return
	}
	queue := s.snapshots[m.GetTo()]
	if queue == nil {
		queue = &snapshotQueue{}
		s.snapshots[m.GetTo()] = queue
	}
	delete(g.snapshotsSent, m.GetTo())
	queue.waiting = slices.DeleteFunc(queue.waiting, func(w waitingSnapshot) bool { return w.group == g })
	queue.waiting = append(queue.waiting, waitingSnapshot{group: g, raft: g.raft, message: m})
	queue.sendWaiting()
}

func (q *snapshotQueue) sendWaiting() {
	for q.sending < maxSnapshotsPerNode && len(q.waiting) > 0 {
		next := q.waiting[0]
		q.waiting = q.waiting[1:]
		g := next.group
		if g.raft != next.raft || g.raft.BasicStatus().GetTerm() != next.message.GetTerm() {
			continue // the leader that asked for it is one no more
		}
		q.sending++
		g.sendSnapshot(next.message, func() {
			q.sending--
			q.sendWaiting()
		})
	}
}

// sendSnapshot streams the applied state, which may be newer than Raft asked for.
// It calls done on the loop when the stream has ended.
func (g *Group) sendSnapshot(m *raftpb.Message, done func()) {
	s, to := g.set, m.GetTo()
	m.Snapshot = &raftpb.Snapshot{Metadata: g.log.position()}
	header := appendMessage(slices.Clone(g.tag), g.number, m)
	sent := &sentSnapshot{index: g.log.applied}
	g.snapshotsSent[to] = sent
	view, err := g.View()
	s.tasks.Go(func() {
		if err == nil {
			err = s.config.Transport.Stream(s.ctx, to, func(stream Stream) error {
				return writeSnapshot(countingStream{stream, &sent.bytes}, header, view)
			})
			view.Close()
		}
		_ = s.onLoop(func() { // of no interest once stopped
			status := raft.SnapshotFinish
			if err != nil {
				status = raft.SnapshotFailure
				s.config.Logger.Debug("a snapshot was not delivered", "group", g.number, "node", to, "error", err)
			}
			if g.snapshotsSent[to] == sent {
				g.raft.ReportSnapshot(to, status)
				if err != nil {
					delete(g.snapshotsSent, to)
				}
			}
			done()
		})
	})
}

// sentSnapshot is the latest snapshot that a leader has sent, or is sending, to a follower that has not caught up since.
type sentSnapshot struct {
	index uint64
	bytes atomic.Int64
	// downTicks is for how long the follower has seemed lost.
	downTicks int
}

// countingStream adds up the bytes that are written to a stream.
type countingStream struct {
	Stream
	written *atomic.Int64
}

func (c countingStream) Write(frame []byte) error {
	c.written.Add(int64(len(frame)))
	return c.Stream.Write(frame)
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
	if d.founding != g.Members().Founding {
		return wire.Errorf(wire.Unavailable, "a snapshot of founding %d of group %d, which this node is not in", d.founding, g.number)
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
			at := m.GetSnapshot().GetMetadata()
			if d.founding == g.founding && !(place{at.GetTerm(), at.GetIndex()}).before(g.log.forgotten) {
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
	// What is spare now is the old state, or else a snapshot that broke off or was ignored.
	clearErr := g.clearSpare()
	return cmp.Or(err, clearErr)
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
	prefix := groupKey(g.spareKind(), g.number)
	return g.set.clearRange(prefix, store.PrefixEnd(prefix))
}

// clearRange deletes the keys from start up to end, in writes of a bounded size.
func (s *Set) clearRange(start, end string) error {
	db := s.config.Store
	for s.ctx.Err() == nil {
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

// clearLeftovers frees the backlogs of earlier runs, and what a snapshot left when a crash cut it short.
func (s *Set) clearLeftovers() {
	_ = s.clearRange(string(kindBacklog), backlogPrefix(s.config.Generation, 0)) // the next start tries again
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
	g.dropBacklog()
	if err := g.log.restore(snapshot); err != nil {
		return err
	}
	if err := g.load(); err != nil {
		return err
	}
	own := g.sessions[g.set.config.Node]
	for len(g.flights) > 0 && !own.precedes(g.origin(g.flights[0].serial)) {
		fail(g.flights[0].proposals, wire.Errorf(wire.OutcomeUnknown, "the node fell behind while the change was being committed"))
		g.flights = g.flights[1:]
	}
	return nil
}
