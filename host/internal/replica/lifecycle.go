package replica

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// This file has the changes that a node makes to its own replica, outside of Raft. Package
// control says when each is due, and why that is safe.

// foundingTag stands in a packet where a group's number would. It is followed by a pb.Founding,
// which says what founding the next message is of. A message without a tag is of founding 0.
const foundingTag = 1 << 13

func encodeFounding(number uint64) []byte {
	data, _ := proto.Marshal(&pb.Founding{Number: number}) // a number alone can't fail to
	return data
}

func decodeFounding(data []byte) (uint64, error) {
	var founding pb.Founding
	err := proto.Unmarshal(data, &founding)
	return founding.GetNumber(), err
}

func (g *Group) loadFounding() error {
	data, _, err := g.set.config.Store.Get(groupKey(kindFounding, g.number))
	if err == nil {
		g.founding, err = decodeFounding(data)
	}
	if err != nil {
		return fmt.Errorf("reading the founding: %w", err)
	}
	g.tag = nil
	if g.founding > 0 {
		g.tag = codec.AppendBytes(codec.AppendUints(nil, foundingTag), data)
	}
	return nil
}

// Found makes this node the only voter of a new group's founding 0. It serves clusters that
// still run peer protocol 1, in which foundings have no numbers.
func (g *Group) Found() error {
	return g.restart(func(batch *store.Batch) bool {
		g.log.stagePosition(batch, firstPosition(g.set.config.Node))
		return g.log.last == 0
	})
}

// Enter discards this node's replica of an earlier founding, and starts an empty one of the given
// founding. The founder's replica has the founder as its only voter. Both happen in one write,
// and the number never falls, so no node founds a group twice under one number.
func (g *Group) Enter(founding uint64, isFounder bool) error {
	return g.discard(func(batch *store.Batch) bool {
		batch.Put(groupKey(kindFounding, g.number), encodeFounding(founding))
		// The terms and indexes of one founding mean nothing in another.
		batch.Delete(groupKey(kindVote, g.number))
		batch.Delete(groupKey(kindForgotten, g.number))
		if isFounder {
			g.log.stagePosition(batch, firstPosition(g.set.config.Node))
		}
		return founding > g.founding
	})
}

// ErrInUse is a wipe of a group that still hears from a leader.
var ErrInUse = errors.New("the group is still in use on this node")

// Wipe deletes this node's copy of a group that it has left.
func (g *Group) Wipe() error {
	quiet := false
	err := g.discard(func(batch *store.Batch) bool {
		quiet = g.Leader() != g.set.config.Node && g.ticks-g.heard > 2*electionTicks
		g.log.stageForgetting(batch)
		// The next term turns away whatever its old leader still has on the way.
		batch.Put(groupKey(kindVote, g.number), codec.AppendUints(nil, g.log.term+1, 0, 0))
		return quiet
	})
	if err == nil && !quiet {
		return ErrInUse
	}
	return err
}

// discard empties the replica's log and state in one write, together with what stage adds.
// It does nothing if stage returns false.
func (g *Group) discard(stage func(*store.Batch) bool) error {
	select {
	case g.spareLock <- struct{}{}:
		defer func() { <-g.spareLock }()
	default:
		return ErrInUse // a snapshot is arriving
	}
	if err := g.clearSpare(); err != nil {
		return err
	}
	err := g.restart(func(batch *store.Batch) bool {
		for index := g.log.applied - uint64(g.log.behind) + 1; index <= g.log.last; index++ {
			batch.Delete(g.log.entryKey(index))
		}
		g.log.stagePosition(batch, &raftpb.SnapshotMetadata{ConfState: &raftpb.ConfState{}})
		batch.Put(groupKey(kindInUse, g.number), []byte{g.spareKind()})
		return stage(batch)
	})
	if err != nil {
		return err // the switch may or may not be on disk, so there is no telling which state is spare
	}
	return g.clearSpare()
}

// ErrNotSoleSurvivor is the refusal of Outlive.
var ErrNotSoleSurvivor = errors.New("this node and the lost one are not the group's only voters")

// outliveTerms is how far Outlive raises the term. It passes any that the lost node reached alone.
const outliveTerms = 100

// Outlive lets a group go on whose one other voter has lost its data.
//
// Two voters commit nothing, and elect nobody, without both. So this node's log has all that they
// committed, and no leader has overwritten any of it. The node may therefore commit its whole log,
// followed by an entry that removes the other voter.
//
// If the log promotes a third node, the lost one may have gone on with that. Then the log is
// committed only up to the promotion, and the two that are left hold an ordinary election.
func (g *Group) Outlive(lost uint64) error {
	var refusal error
	err := g.restart(func(batch *store.Batch) bool {
		refusal = g.stageOutliving(batch, lost)
		return refusal == nil
	})
	return cmp.Or(err, refusal)
}

func (g *Group) stageOutliving(batch *store.Batch, lost uint64) error {
	self, l := g.set.config.Node, g.log
	if !slices.Equal(g.Voters(), []uint64{min(self, lost), max(self, lost)}) {
		return ErrNotSoleSurvivor
	}
	promotion, err := l.unappliedPromotion(g.Voters())
	if err != nil {
		return err
	}
	// The state is read again from the last checkpoint, so that is moved up first.
	g.stageCheckpoint(batch)
	if promotion != 0 {
		batch.Put(groupKey(kindVote, g.number), codec.AppendUints(nil, l.term, l.vote, max(l.commit, promotion)))
		return nil
	}
	term, index := l.term+outliveTerms, l.last
	for _, change := range []*raftpb.ConfChange{
		{Type: raftpb.ConfChangeAddNode.Enum(), NodeId: &self}, // in case the log takes this node's vote away
		{Type: raftpb.ConfChangeRemoveNode.Enum(), NodeId: &lost},
	} {
		data, err := proto.Marshal(change)
		if err != nil {
			return err
		}
		index++
		batch.Put(l.entryKey(index), encodeStoredEntry(&raftpb.Entry{Term: &term, Type: raftpb.EntryConfChange.Enum(), Data: data}))
	}
	batch.Put(groupKey(kindVote, g.number), codec.AppendUints(nil, term, 0, index))
	return nil
}

// unappliedPromotion gives the index of the first entry that is not applied and adds to the voters, or 0.
func (l *raftLog) unappliedPromotion(voters []uint64) (uint64, error) {
	if l.last == l.applied {
		return 0, nil
	}
	unapplied, err := l.Entries(l.applied+1, l.last+1, math.MaxUint64)
	if err != nil {
		return 0, err
	}
	for _, entry := range unapplied {
		if entry.GetType() != raftpb.EntryConfChange {
			continue
		}
		var change raftpb.ConfChange
		if err := proto.Unmarshal(entry.GetData(), &change); err != nil {
			return 0, err
		}
		if change.GetType() == raftpb.ConfChangeAddNode && !slices.Contains(voters, change.GetNodeId()) {
			return entry.GetIndex(), nil
		}
	}
	return 0, nil
}

// restart opens the group anew after a write, unless stage says not to.
func (g *Group) restart(stage func(*store.Batch) bool) error {
	s := g.set
	return s.onLoop(func() {
		var batch store.Batch
		if !stage(&batch) {
			return
		}
		for _, f := range g.flights {
			fail(f.proposals, wire.Errorf(wire.OutcomeUnknown, "the node's replica was reset while the change was being committed"))
		}
		g.flights = nil
		g.dropBacklog()
		s.failure = s.writePatiently(&batch)
		if s.failure == nil {
			s.failure = g.open(false)
		}
	})
}
