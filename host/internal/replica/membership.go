package replica

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxGroups bounds the numbers that a node opens a group for.
const maxGroups = 1 + 256

// Members is a group's nodes as of an entry. The lists are sorted.
type Members struct {
	Voters, Learners []uint64
	Index            uint64
}

// Members gives them as applied here.
func (g *Group) Members() Members { return *g.members.Load() }

// Voters gives the nodes that vote in the group, as applied here.
func (g *Group) Voters() []uint64 { return g.members.Load().Voters }

func (g *Group) publishMembers() {
	sorted := func(ids []uint64) []uint64 { return slices.Sorted(slices.Values(ids)) }
	g.members.Store(&Members{sorted(g.log.members.GetVoters()), sorted(g.log.members.GetLearners()), g.log.applied})
}

// Groups gives the groups that are open, by number. A node has one for each, and it is empty unless the node is a member.
func (s *Set) Groups() []*Group { return *s.groups.Load() }

// Group gives the group with that number, and opens it if it was added since the cluster was made.
func (s *Set) Group(number uint32) *Group {
	if int(number) >= len(s.Groups()) {
		if err := s.onLoop(func() { s.failure = cmp.Or(s.failure, s.openUpTo(number)) }); err != nil || int(number) >= len(s.Groups()) {
			return s.Groups()[0] // the loop has ended, so it refuses all work
		}
	}
	return s.Groups()[number]
}

func (s *Set) openUpTo(last uint32) error {
	for groups := s.Groups(); len(groups) <= int(last); groups = s.Groups() {
		number, founded := len(groups), len(groups) < len(s.config.Machines)
		g := &Group{set: s, spareLock: make(chan struct{}, 1), number: uint32(number), machine: s.config.Machines[min(number, len(s.config.Machines)-1)]}
		if err := g.open(founded && s.config.Node == 1); err != nil {
			return fmt.Errorf("opening Raft group %d: %w", number, err)
		}
		s.groups.Store(new(append(slices.Clip(groups), g)))
	}
	return nil
}

// Found makes this node the only voter of a new group. Only one node may ever be told to.
func (g *Group) Found() error {
	return g.restart(func(batch *store.Batch) bool {
		g.log.stagePosition(batch, founding(g.set.config.Node))
		return g.log.last == 0
	})
}

// ErrInUse is a wipe of a group that still hears from a leader.
var ErrInUse = errors.New("the group is still in use on this node")

// Wipe deletes this node's copy of a group that it has left.
func (g *Group) Wipe() error {
	g.spareLock <- struct{}{}
	defer func() { <-g.spareLock }()
	quiet := false
	err := g.clearSpare()
	if err == nil {
		err = g.restart(func(batch *store.Batch) bool {
			if quiet = g.Leader() != g.set.config.Node && g.ticks-g.heard > 2*electionTicks; quiet {
				g.log.stageForgetting(batch)
				g.log.stageCut(batch, g.log.applied-uint64(g.log.behind))
				g.log.stagePosition(batch, &raftpb.SnapshotMetadata{ConfState: &raftpb.ConfState{}})
				// The next term turns away whatever its old leader still has on the way.
				batch.Put(groupKey(kindVote, g.number), codec.AppendUints(nil, g.log.term+1, 0, 0))
				batch.Put(groupKey(kindInUse, g.number), []byte{g.spareKind()})
			}
			return quiet
		})
	}
	if err == nil && !quiet {
		return ErrInUse
	}
	return cmp.Or(err, g.clearSpare())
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
			fail(f.proposals, wire.Errorf(wire.OutcomeUnknown, "the node left the group while the change was being committed"))
		}
		if g.flights, s.failure = nil, s.writePatiently(&batch); s.failure == nil {
			s.failure = g.open(false)
		}
	})
}

// changeMembers takes one step towards the nodes that are wanted: it adds a learner,
// promotes one that has caught up, or drops a node once the others can do without it.
func (g *Group) changeMembers(want Wanted, caughtUp map[uint64]bool) {
	now, self := g.Members(), g.set.config.Node
	for _, id := range slices.Concat(want.Voters, want.Learners) {
		if _, known := caughtUp[id]; !known {
			g.changeMember(raftpb.ConfChangeAddLearnerNode, id)
		} else if caughtUp[id] && slices.Contains(want.Voters, id) && !slices.Contains(now.Voters, id) {
			g.changeMember(raftpb.ConfChangeAddNode, id)
		}
	}
	for _, id := range now.Learners {
		if !slices.Contains(want.Voters, id) && !slices.Contains(want.Learners, id) {
			g.changeMember(raftpb.ConfChangeRemoveNode, id)
		}
	}
	for _, id := range now.Voters {
		able := slices.DeleteFunc(slices.Clone(now.Voters), func(other uint64) bool { return other == id || !caughtUp[other] })
		switch {
		case slices.Contains(want.Voters, id) || !slices.ContainsFunc(want.Voters, func(other uint64) bool { return slices.Contains(able, other) }) || 2*len(able) <= len(now.Voters)-1:
		case id == self:
			g.transferTo(able[0])
		case slices.Contains(want.Learners, id):
			g.changeMember(raftpb.ConfChangeAddLearnerNode, id)
		default:
			g.changeMember(raftpb.ConfChangeRemoveNode, id)
		}
	}
}

// changeMember proposes one change at a time, and again if it seems lost.
func (g *Group) changeMember(kind raftpb.ConfChangeType, id uint64) {
	if g.ticks >= g.nextChange && g.raft.ProposeConfChange(&raftpb.ConfChange{Type: &kind, NodeId: &id}) == nil {
		g.nextChange = g.ticks + electionTicks
	}
}
