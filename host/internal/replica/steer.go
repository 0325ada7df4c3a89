package replica

import (
	"math"
	"math/rand/v2"
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"
)

// Course is what the cluster wants of the groups. It is never changed in place.
type Course struct {
	// Members should all come to vote in every group.
	Members []uint64
	// Down are the nodes that seem lost.
	Down map[uint64]bool
	// Leaders names, by group, the node that had best lead it; 0 for any.
	Leaders []uint64
}

const (
	// A group keeps spareTail bytes of applied entries in memory for followers that
	// lag, and its leader up to maxTail for one that it knows to be catching up.
	spareTail = 1 << 20
	maxTail   = 32 << 20
	// closeEnough is how many entries a node may lag and count as caught up.
	closeEnough = 32
	// transferPause spaces out hand-overs of leadership, as each holds up proposals.
	transferPause = 3 * electionTicks
)

// Steer sets the course, which the groups' leaders then work towards.
func (s *Set) Steer(course *Course) { s.course.Store(course) }

// Leader gives the node that leads the group as far as this one knows, or 0.
func (g *Group) Leader() uint64 { return g.leader.Load() }

// Voters gives the nodes that vote in the group, as applied here.
func (g *Group) Voters() []uint64 { return *g.voters.Load() }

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
	for _, id := range course.Members {
		if _, known := caughtUp[id]; !known {
			g.changeMember(raftpb.ConfChangeAddLearnerNode, id)
		} else if caughtUp[id] && !slices.Contains(g.Voters(), id) {
			g.changeMember(raftpb.ConfChangeAddNode, id)
		}
	}
	if int(g.number) < len(course.Leaders) && g.ticks >= g.nextTransfer {
		if best := course.Leaders[g.number]; best != g.set.config.Node && caughtUp[best] && slices.Contains(g.Voters(), best) {
			g.nextTransfer = g.ticks + transferPause
			g.raft.TransferLeader(best)
		}
	}
}

// changeMember proposes one change at a time, and again if it seems lost.
func (g *Group) changeMember(kind raftpb.ConfChangeType, id uint64) {
	if g.ticks >= g.nextChange && g.raft.ProposeConfChange(&raftpb.ConfChange{Type: &kind, NodeId: &id}) == nil {
		g.nextChange = g.ticks + electionTicks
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

func (g *Group) compactLog() error {
	if len(g.log.members.GetVoters())+len(g.log.members.GetLearners()) == 1 {
		return g.log.finishCompaction(0, 0, 0)
	}
	needed, down := uint64(math.MaxUint64), g.set.course.Load().Down
	if g.Leader() == g.set.config.Node {
		g.raft.WithProgress(func(id uint64, _ raft.ProgressType, p tracker.Progress) {
			if !down[id] {
				needed = min(needed, p.Next)
			}
		})
	}
	return g.log.finishCompaction(spareTail, maxTail, needed)
}
