package replica

import (
	"math"
	"math/rand/v2"
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/tracker"
)

// Course is what the cluster wants of the groups. It is never changed in place.
type Course struct {
	// Groups has what is wanted of each. One that it lacks is left as it is.
	Groups []Wanted
	// Down are the nodes that seem lost.
	Down map[uint64]bool
}

// Wanted is the nodes that a group should have. Those of Learners that are not among Voters only follow.
type Wanted struct {
	Voters, Learners []uint64
	// Leader had best lead it; 0 for any.
	Leader uint64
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
	if caughtUp[g.set.config.Node] = true; int(g.number) < len(course.Groups) {
		want := course.Groups[g.number]
		if g.changeMembers(want, caughtUp); want.Leader != g.set.config.Node && caughtUp[want.Leader] && slices.Contains(g.Voters(), want.Leader) {
			g.transferTo(want.Leader)
		}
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
