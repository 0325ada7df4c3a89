package control

import (
	"context"
	"slices"
	"strconv"

	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// While a cluster is upgraded, nodes of two releases apply the same log, and must come to the same
// state. So the catalog names the version of the peer protocol that the whole cluster runs. Until a
// SetProtocol raises it, no command of a later version is proposed, and the earlier ones keep their meaning.

// Protocol gives the version of the peer protocol that the cluster runs.
func (c *Catalog) Protocol() int { return max(c.Layout.Protocol, 1) }

// ProtocolSpeakers gives the members that must speak a version before the cluster switches to it. Only
// a dead node that is being removed, and votes nowhere, is left out: nothing depends on its return.
func (c *Catalog) ProtocolSpeakers() []*Member {
	return slices.DeleteFunc(c.Present(), func(m *Member) bool {
		votes := slices.ContainsFunc(c.Layout.Groups, func(h Holders) bool { return slices.Contains(h.Voters, m.ID) })
		return m.Dead && m.Removing && !votes
	})
}

// SetProtocol switches the cluster to a version, which the caller has found all speakers of that catalog to have.
func (g Group) SetProtocol(ctx context.Context, checked *Catalog, version int) error {
	set := &pb.SetProtocol{Version: uint32(version), Members: uint32(len(checked.Members))}
	return g.proposeProto(ctx, &pb.ControlCommand{Command: &pb.ControlCommand_SetProtocol{SetProtocol: set}})
}

// Refound commits a Step's. It needs protocol 2.
func (g Group) Refound(ctx context.Context, refound *pb.Refound) error {
	return g.proposeProto(ctx, &pb.ControlCommand{Command: &pb.ControlCommand_Refound{Refound: refound}})
}

// DeclareLost starts the removal of a node whose data is gone for good. It needs protocol 2.
func (g Group) DeclareLost(ctx context.Context, node uint64) error {
	return g.proposeProto(ctx, &pb.ControlCommand{Command: &pb.ControlCommand_DeclareLost{DeclareLost: &pb.DeclareLost{Node: node}}})
}

// ReportMembers tells the catalog of a group's members, as this node has applied them.
func (g Group) ReportMembers(ctx context.Context, group int, members replica.Members) error {
	if members.Founding == 0 { // which nodes of either protocol can read
		seen := Holders{Voters: members.Voters, Learners: members.Learners, Index: members.Index}
		return g.Edit(ctx, Edit{Kind: Observed, Group: group, Seen: seen})
	}
	return g.proposeProto(ctx, groupReport(group, members))
}

func groupReport(group int, members replica.Members) *pb.ControlCommand {
	return &pb.ControlCommand{Command: &pb.ControlCommand_GroupReport{GroupReport: &pb.GroupReport{
		Group: uint32(group), Founding: members.Founding, Index: members.Index, Voters: members.Voters, Learners: members.Learners,
	}}}
}

func (g Group) proposeProto(ctx context.Context, command *pb.ControlCommand) error {
	data, err := proto.MarshalOptions{}.MarshalAppend([]byte{commandProto}, command)
	if err != nil {
		return err
	}
	_, err = g.Propose(ctx, data)
	return err
}

func (m *Machine) applyProto(batch *store.Batch, data []byte) (any, error) {
	var command pb.ControlCommand
	if err := proto.Unmarshal(data, &command); err != nil {
		return nil, err
	}
	next := *m.Catalog()
	refusal, err := next.apply(&command)
	if refusal != nil || err != nil {
		return refusal, err
	}
	m.publish(&next)
	if lost := next.Member(command.GetDeclareLost().GetNode()); lost != nil {
		return nil, storeRecords(batch, memberPrefix, map[string]*Member{strconv.FormatUint(lost.ID, 10): lost})
	}
	return nil, next.Layout.store(batch)
}

// apply changes a copy of a catalog. A refusal goes to the proposer, and an error stops the node.
func (c *Catalog) apply(command *pb.ControlCommand) (refusal, err error) {
	c.Layout.Groups = slices.Clone(c.Layout.Groups)
	switch command := command.GetCommand().(type) {
	case *pb.ControlCommand_SetProtocol:
		return c.setProtocol(command.SetProtocol), nil
	case *pb.ControlCommand_Refound:
		return c.refound(command.Refound), nil
	case *pb.ControlCommand_GroupReport:
		return c.takeReport(command.GroupReport), nil
	case *pb.ControlCommand_DeclareLost:
		return c.declareLost(command.DeclareLost.GetNode()), nil
	default:
		return nil, errUnknownCommand
	}
}

func (c *Catalog) setProtocol(set *pb.SetProtocol) error {
	if int(set.GetMembers()) != len(c.Members) {
		return ErrOvertaken
	}
	c.Layout.Protocol = max(c.Layout.Protocol, int(set.GetVersion()))
	for group, h := range c.Layout.Groups {
		// Under protocol 1 several nodes may have been told to found it, so all of that is abandoned.
		if h.State() == Founding && h.Founding == 0 {
			c.Layout.Groups[group] = foundedBy(h.Want[0], 1)
		}
	}
	return nil
}

func (c *Catalog) refound(refound *pb.Refound) error {
	founder := c.Member(refound.GetFounder())
	if int(refound.GetGroup()) >= len(c.Layout.Groups) || founder == nil || founder.Removing {
		return ErrOvertaken
	}
	h := &c.Layout.Groups[refound.GetGroup()]
	if h.State() == InUse || h.Founding != refound.GetFounding() {
		return ErrOvertaken
	}
	*h = foundedBy(founder.ID, h.Founding+1)
	return nil
}

func (c *Catalog) takeReport(report *pb.GroupReport) error {
	if int(report.GetGroup()) >= len(c.Layout.Groups) {
		return ErrOvertaken
	}
	c.Layout.Groups[report.GetGroup()].takeReport(replica.Members{
		Voters: report.GetVoters(), Learners: report.GetLearners(), Index: report.GetIndex(), Founding: report.GetFounding(),
	})
	return nil
}

func (c *Catalog) declareLost(node uint64) error {
	if c.Member(node) == nil {
		return wire.Errorf(wire.NotFound, "there is no node %d", node)
	}
	// Unlike a drain, this needs no other node to be open, since there is nothing left to hand over.
	lost := *c.Member(node)
	lost.DataLost, lost.Dead, lost.Draining, lost.Removing = true, true, true, true
	c.Members = slices.Clone(c.Members)
	c.Members[node-1] = &lost
	return nil
}
