package control

import (
	"bytes"
	"context"
	"slices"
	"strconv"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// MaxMembers bounds a cluster, in which every node holds every group.
const MaxMembers = 32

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
	// every group; 0 until then.
	Joined  int  `json:"joined"`
	Leaving bool `json:"leaving,omitempty"`
	Dead    bool `json:"dead,omitempty"`
	// Incarnation rises each time that it reports ready, which voids older accusations.
	Incarnation uint64 `json:"incarnation"`
}

// Live reports whether the node may be given containers.
func (m *Member) Live() bool { return m.Joined > 0 && !m.Dead && !m.Leaving }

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
	case m.Dead:
		return nil, wire.Errorf(wire.Conflict, "node %d is dead", id)
	case !m.Live():
		return nil, wire.Errorf(wire.Conflict, "node %d is joining or stopping", id)
	default:
		return m, nil
	}
}

// Live gives the live members, by id.
func (c *Catalog) Live() []*Member {
	return slices.DeleteFunc(slices.Clone(c.Members), func(m *Member) bool { return !m.Live() })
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
	// Ready says that the node votes in every group and can reach a quorum.
	Ready   Event = "ready"
	Leaving Event = "leaving"
	// Died holds only for the incarnation that it names.
	Died Event = "died"
)

type report struct {
	Event  Event  `json:"event"`
	Member Member `json:"member"`
}

// Report commits an event, and gives the member as it is afterwards.
func (g Group) Report(ctx context.Context, event Event, member Member) (*Member, error) {
	result, err := g.proposeJSON(ctx, commandReport, report{event, member})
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
	case len(c.Members) >= MaxMembers:
		return m, wire.Errorf(wire.TooLarge, "the cluster has %d nodes, which is the limit", MaxMembers)
	}
	switch r.Event {
	case Started:
		// One that is still joining may ask again, having missed the answer.
		if m.Joined > 0 && given.Run != m.Run && (given.ID == 0 || given.Generation <= m.Generation) {
			return m, wire.Errorf(wire.Conflict, "node %d has been started from another copy of this data folder, at %s; give a new node an empty folder", m.ID, m.Address)
		}
		m.Address, m.Labels, m.Generation, m.Run = given.Address, given.Labels, given.Generation, given.Run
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
	}
	return m, nil
}

func (m *Machine) applyReport(batch *store.Batch, r report) (any, error) {
	next := *m.Catalog()
	member, refusal := next.after(r)
	if refusal != nil {
		return refusal, nil
	}
	if next.Members = slices.Clone(next.Members); next.Member(member.ID) == nil {
		next.Members = append(next.Members, nil)
	}
	next.Members[member.ID-1] = &member
	m.publish(&next)
	return &member, storeRecords(batch, memberPrefix, map[string]*Member{strconv.FormatUint(member.ID, 10): &member})
}
