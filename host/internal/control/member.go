package control

import (
	"bytes"
	"context"
	"slices"
	"strconv"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// MaxMembers bounds a cluster, in which every node links to every other.
	MaxMembers = 64
	// MaxNodeID bounds the nodes that have ever joined it.
	MaxNodeID = 255
)

// Member is a node of the cluster. Ids count from 1 and are never used again.
type Member struct {
	ID      uint64            `json:"id"`
	Key     []byte            `json:"key"`
	Address string            `json:"address"`
	Labels  map[string]string `json:"labels,omitempty"`
	// Generation and Run are those of its latest start.
	Generation uint64 `json:"generation"`
	Run        string `json:"run"`

	// Joined is its place, from 1, in the order in which nodes came to vote in
	// their first groups; 0 until then.
	Joined  int  `json:"joined"`
	Leaving bool `json:"leaving,omitempty"`
	Dead    bool `json:"dead,omitempty"`
	// Draining gives up its containers and replicas. Removing does so too, and is then Removed for good.
	Draining bool `json:"draining,omitempty"`
	Removing bool `json:"removing,omitempty"`
	Removed  bool `json:"removed,omitempty"`
	// DataLost marks a Removing node whose data is declared gone for good. It is set only from peer protocol 2 on.
	DataLost bool `json:"data_lost,omitempty"`
	// Release is the version of meshhost that it runs.
	Release string `json:"release,omitempty"`
	// Incarnation rises each time that it reports ready, which voids older accusations.
	Incarnation uint64 `json:"incarnation"`
}

// Live reports whether the node can serve containers.
func (m *Member) Live() bool { return m.Joined > 0 && !m.Dead && !m.Leaving }

// Open reports whether the node may be given more.
func (m *Member) Open() bool { return m.Live() && !m.Draining }

// Member gives the member with that id, or nil.
func (c *Catalog) Member(id uint64) *Member {
	if id == 0 || id > uint64(len(c.Members)) {
		return nil
	}
	return c.Members[id-1]
}

// LiveMember gives a member that is live, or an error that says what else it is.
func (c *Catalog) LiveMember(id uint64) (*Member, error) {
	switch m := c.Member(id); {
	case m == nil:
		return nil, wire.Errorf(wire.NotFound, "there is no node %d; the cluster's ids go up to %d", id, len(c.Members))
	case m.Removed:
		return nil, wire.Errorf(wire.NotFound, "node %d was removed", id)
	case m.Dead:
		return nil, wire.Errorf(wire.Conflict, "node %d is dead", id)
	case !m.Live():
		return nil, wire.Errorf(wire.Conflict, "node %d is joining or stopping", id)
	default:
		return m, nil
	}
}

func (c *Catalog) members(keep func(*Member) bool) []*Member {
	return slices.DeleteFunc(slices.Clone(c.Members), func(m *Member) bool { return !keep(m) })
}

// Live gives the live members, by id.
func (c *Catalog) Live() []*Member { return c.members((*Member).Live) }

// Open gives those that may be given more.
func (c *Catalog) Open() []*Member { return c.members((*Member).Open) }

// Present gives those that are not removed.
func (c *Catalog) Present() []*Member { return c.members(func(m *Member) bool { return !m.Removed }) }

// Running gives those that have joined and are not dead.
func (c *Catalog) Running() []*Member {
	return c.members(func(m *Member) bool { return m.Joined > 0 && !m.Dead })
}

// Displaced reports whether a node is dead and another member now runs at its last address. That
// says nothing of who the node is or whether it will return, only that it won't simply restart there.
func (c *Catalog) Displaced(id uint64) bool {
	m := c.Member(id)
	return m.Dead && slices.ContainsFunc(c.Members, func(other *Member) bool {
		return !other.Dead && other.Address == m.Address
	})
}

// Leader gives the lowest live id, or 0.
func (c *Catalog) Leader() uint64 {
	return uint64(1 + slices.IndexFunc(c.Members, (*Member).Live))
}

// Joined counts the members that have finished joining.
func (c *Catalog) Joined() (count int) {
	for _, m := range c.Members {
		count = max(count, m.Joined)
	}
	return count
}

// Load counts each node's containers of users' pools.
func (c *Catalog) Load() map[uint64]int {
	load := map[uint64]int{}
	for _, p := range c.Pools {
		for _, address := range p.Containers {
			if !IsSystem(p.Name) {
				load[address.Node]++
			}
		}
	}
	return load
}

// Event is something that happens to a member.
type Event string

// The events.
const (
	// Started records a start, and gives a new key the next id.
	Started Event = "started"
	// Ready says that the node votes in the groups that want it and can reach a quorum.
	Ready   Event = "ready"
	Leaving Event = "leaving"
	// Died holds only for the incarnation that it names.
	Died Event = "died"
	// Drain, Undrain and Remove are an operator's orders. Removed follows the last once the node holds nothing.
	Drain   Event = "drain"
	Undrain Event = "undrain"
	Remove  Event = "remove"
	Removed Event = "removed"
)

type report struct {
	Event  Event  `json:"event"`
	Member Member `json:"member"`
	Origin
}

// Origin is what a node's first start adds to its report.
type Origin struct {
	// Replicas and DataGroups are those of a cluster that it founds.
	Replicas   int `json:"replicas,omitempty"`
	DataGroups int `json:"data_groups,omitempty"`
	// Replaces is the id that it had before it lost its data. Only nodes of peer protocol 1 set it.
	Replaces uint64 `json:"replaces,omitempty"`
}

// Report commits an event, and gives the member as it is afterwards.
func (g Group) Report(ctx context.Context, event Event, member Member) (*Member, error) {
	return g.report(ctx, report{Event: event, Member: member})
}

// ReportStart is Report for Started.
func (g Group) ReportStart(ctx context.Context, member Member, origin Origin) (*Member, error) {
	return g.report(ctx, report{Started, member, origin})
}

// Admit gives a new node its id, or the one that it got before if it missed the answer.
//
// A first report that has an address starts the removal of any member that was last seen there.
// That is wrong, since an address may pass to another machine, but peer protocol 1 has fixed
// what the report means. So the address follows in a second report.
func (g Group) Admit(ctx context.Context, member Member) (*Member, error) {
	unaddressed := member
	unaddressed.Address = ""
	if _, err := g.ReportStart(ctx, unaddressed, Origin{}); err != nil {
		return nil, err
	}
	return g.ReportStart(ctx, member, Origin{})
}

func (g Group) report(ctx context.Context, r report) (*Member, error) {
	result, err := g.proposeJSON(ctx, commandReport, r)
	after, _ := result.(*Member)
	return after, err
}

// after gives a member as a report leaves it.
func (c *Catalog) after(r report) (Member, error) {
	given := r.Member
	i := slices.IndexFunc(c.Members, func(m *Member) bool { return bytes.Equal(m.Key, given.Key) })
	m := Member{ID: uint64(len(c.Members) + 1), Key: given.Key}
	switch {
	case i >= 0:
		m = *c.Members[i]
	case r.Event != Started:
		return m, wire.Errorf(wire.NotFound, "there is no node %d", given.ID)
	case len(c.Members) >= MaxNodeID:
		return m, wire.Errorf(wire.TooLarge, "%d nodes have joined this cluster, which is the limit; restore a backup into a new one", MaxNodeID)
	case len(c.Present()) >= MaxMembers:
		return m, wire.Errorf(wire.TooLarge, "the cluster has %d nodes, which is the limit", MaxMembers)
	}
	if m.Removed && r.Event != Removed && r.Event != Remove {
		return m, wire.Errorf(wire.Conflict, "node %d was removed from the cluster", m.ID)
	}
	switch r.Event {
	case Started:
		// One that is still joining may ask again, having missed the answer.
		if m.Joined > 0 && given.Run != m.Run && (given.ID == 0 || given.Generation <= m.Generation) {
			return m, wire.Errorf(wire.Conflict, "node %d has been started from another copy of this data folder, at %s; run the node from that copy, or start a new node on another folder", m.ID, m.Address)
		}
		m.Address, m.Labels, m.Generation, m.Run, m.Release = given.Address, given.Labels, given.Generation, given.Run, given.Release
	case Ready:
		if m.Joined == 0 {
			m.Joined = c.Joined() + 1
		}
		m.Dead, m.Leaving = false, false
		m.Incarnation++
	case Leaving:
		m.Leaving = true
	case Died:
		m.Dead = m.Dead || given.Incarnation == m.Incarnation
	case Drain, Remove:
		if !slices.ContainsFunc(c.Open(), func(other *Member) bool { return other.ID != m.ID }) {
			return m, wire.Errorf(wire.Conflict, "no other node could take what node %d has", m.ID)
		}
		m.Draining, m.Removing = true, m.Removing || r.Event == Remove
	case Undrain:
		if m.Removing {
			return m, wire.Errorf(wire.Conflict, "node %d is being removed, which can't be undone", m.ID)
		}
		m.Draining = false
	case Removed:
		if containers, replicas := c.Left(m.ID); !m.Removing || containers+replicas > 0 {
			return m, ErrOvertaken
		}
		m.Removed, m.Dead = true, true
	}
	return m, nil
}

func (m *Machine) applyReport(batch *store.Batch, r report) (any, error) {
	next := *m.Catalog()
	member, refusal := next.after(r)
	if refusal != nil {
		return refusal, nil
	}
	changed := []*Member{&member}
	if next.Members = slices.Clone(next.Members); next.Member(member.ID) == nil {
		changed = append(changed, next.admit(&member, r.Origin)...)
		if err := next.Layout.store(batch); err != nil {
			return nil, err
		}
	}
	records := map[string]*Member{}
	for _, each := range changed {
		next.Members[each.ID-1], records[strconv.FormatUint(each.ID, 10)] = each, each
	}
	m.publish(&next)
	return &member, storeRecords(batch, memberPrefix, records)
}

// admit adds a member to a copy of a catalog. It gives those whose place that takes, by
// its own word or at their address, as they are once their removal has begun. Only a report
// from a node of peer protocol 1 takes any place; see Admit.
func (c *Catalog) admit(member *Member, origin Origin) (replaced []*Member) {
	for _, old := range c.Present() {
		if old.ID == origin.Replaces || old.Address == member.Address && old.Address != "" {
			gone := *old
			gone.Draining, gone.Removing, replaced = true, true, append(replaced, &gone)
		}
	}
	if c.Members = append(c.Members, member); member.ID == 1 {
		c.Layout = FirstLayout(origin.Replicas, origin.DataGroups)
	} else {
		c.Layout = c.Layout.welcoming(member.ID)
	}
	return replaced
}
