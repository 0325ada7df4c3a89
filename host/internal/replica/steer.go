package replica

import (
	"math/rand/v2"
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"
)

// Course is what the cluster wants of the groups. It is never changed in place.
type Course struct {
	// Groups has what is wanted of each. One that it lacks is left as it is.
	Groups []Wanted
	// Down are the nodes that seem lost.
	Down map[uint64]bool
}

const (
	// closeEnough is how many entries a node may lag and count as caught up.
	closeEnough = 32
	// transferPause spaces out hand-overs of leadership, as each holds up proposals.
	transferPause = 3 * electionTicks
)

// Steer sets the course, which the groups' leaders then work towards.
func (s *Set) Steer(course *Course) { s.course.Store(course) }

// Leader gives the node that leads the group as far as this one knows, or 0.
func (g *Group) Leader() uint64 { return g.leader.Load() }

// steer runs at each tick.
func (g *Group) steer(course *Course) {
	if g.Leader() != g.set.config.Node {
		g.replaceLostLeader(course)
		return
	}
	caughtUp := map[uint64]bool{}
	g.raft.WithProgress(func(id uint64, _ raft.ProgressType, p tracker.Progress) {
		caughtUp[id] = p.State == tracker.StateReplicate && p.Match+closeEnough >= g.log.applied && !course.Down[id]
	})
	self := g.set.config.Node
	caughtUp[self] = true
	g.followSnapshots(caughtUp, course.Down)
	if int(g.number) >= len(course.Groups) {
		return
	}
	want := course.Groups[g.number]
	change := want.NextChange(g.Members(), self, caughtUp)
	switch {
	case change.Kind == HandOver:
		g.transferTo(change.Node)
	case change.Kind != NoChange:
		g.proposeChange(change)
	}
	if want.Leader != self && caughtUp[want.Leader] && slices.Contains(g.Voters(), want.Leader) {
		g.transferTo(want.Leader)
	}
}

var confChangeTypes = map[ChangeKind]raftpb.ConfChangeType{
	MakeLearner: raftpb.ConfChangeAddLearnerNode,
	MakeVoter:   raftpb.ConfChangeAddNode,
	RemoveNode:  raftpb.ConfChangeRemoveNode,
}

// proposeChange proposes one change at a time, and again if it seems lost.
func (g *Group) proposeChange(change Change) {
	if g.ticks < g.nextChange {
		return
	}
	err := g.raft.ProposeConfChange(&raftpb.ConfChange{Type: confChangeTypes[change.Kind].Enum(), NodeId: &change.Node})
	if err == nil {
		g.nextChange = g.ticks + electionTicks
	}
}

func (g *Group) transferTo(id uint64) {
	if g.ticks >= g.nextTransfer {
		g.nextTransfer = g.ticks + transferPause
		g.raft.TransferLeader(id)
	}
}

// replaceLostLeader starts an election sooner than Raft's own time-out would. If
// the leader is in fact there, the others refuse the pre-vote and nothing changes.
func (g *Group) replaceLostLeader(course *Course) {
	if course.Down[g.Leader()] {
		g.hurryUntil = g.ticks + electionTicks
		_ = g.raft.ForgetLeader() // a follower can't fail to
	} else if g.Leader() != 0 {
		g.hurryUntil = 0
	}
	// Chance keeps two followers from splitting the vote.
	if g.ticks < g.hurryUntil && rand.IntN(2) == 0 {
		_ = g.raft.Campaign() // a learner ignores this
	}
}
