package control

import (
	"encoding/json"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func (b *bench) command(t *testing.T, command *pb.ControlCommand) any {
	data, err := proto.Marshal(command)
	testkit.Check(t, err)
	result, err := b.applyProto(b.state.Changes, data)
	testkit.Check(t, err)
	return result
}

func setProtocol(members uint32) *pb.ControlCommand {
	return &pb.ControlCommand{Command: &pb.ControlCommand_SetProtocol{SetProtocol: &pb.SetProtocol{Version: 2, Members: members}}}
}

func TestTheCatalogGainsNoFieldBeforeTheSwitch(t *testing.T) {
	b := newBench(t, 3)
	_, _ = b.applyEdit(b.state.Changes, Edit{Kind: Grow, Count: 9})
	stored, _ := json.Marshal(b.Catalog().Layout)
	for _, field := range []string{"founding", "never_used", "protocol"} {
		if strings.Contains(string(stored), field) {
			t.Errorf("a node of protocol 1 would drop %q from %s", field, stored)
		}
	}
	if result := b.command(t, setProtocol(2)); result != any(ErrOvertaken) {
		t.Errorf("a switch that had not checked the last member gave %v", result)
	}
	b.command(t, setProtocol(3))

	// A group that was being founded without a number starts anew, and reports of the earlier attempts are void.
	_, _ = b.applyEdit(b.state.Changes, Edit{Kind: Observed, Group: 9, Seen: Holders{Voters: []uint64{2}, Index: 1}})
	var reloaded Machine
	testkit.Check(t, reloaded.Load(b.state))
	if c := reloaded.Catalog(); c.Protocol() != 2 || c.Layout.Groups[9].Founding != 1 || c.Layout.Groups[9].State() != Founding || c.Layout.Groups[8].State() != InUse {
		t.Errorf("the layout is %+v", c.Layout)
	}
}

func TestAGroupThatHasHadAContainerIsNeverFoundedAgain(t *testing.T) {
	b := newBench(t, 1)
	b.command(t, setProtocol(1))
	_, _ = b.applyEdit(b.state.Changes, Edit{Kind: Grow, Count: 9})
	b.command(t, groupReport(9, replica.Members{Voters: []uint64{1}, Index: 1, Founding: 1}))
	made, err := b.Catalog().PutPool("q", wire.PoolSpec{Module: "m", Containers: 9})
	testkit.Check(t, err)
	_, _ = b.applyChange(b.state, made)
	deleted, err := b.Catalog().DeletePool("q")
	testkit.Check(t, err)
	_, _ = b.applyChange(b.state, deleted)

	testkit.Check(t, b.Load(b.state))
	refound := &pb.Refound{Group: 9, Founding: 1, Founder: 1}
	if result := b.command(t, &pb.ControlCommand{Command: &pb.ControlCommand_Refound{Refound: refound}}); result != any(ErrOvertaken) {
		t.Errorf("it gave %v, and the group is %+v", result, b.Catalog().Layout.Groups[9])
	}
}

func TestRepairDoesNotWaitForOtherCopiesOrMoves(t *testing.T) {
	b := newBench(t, 5)
	b.report(Drain, *b.Catalog().Member(2))
	b.report(Died, *b.Catalog().Member(3))
	b.recover(3)
	outlook := Outlook{Lost: func(id uint64) bool { return id == 3 }, Stuck: func(Move) bool { return false }}
	// No group ever takes in its new nodes, and no move ever ends.
	for step, found := b.Catalog().NextStep(outlook); found; step, found = b.Catalog().NextStep(outlook) {
		if step.Move.To != 0 {
			outlook.Moving = append(outlook.Moving, step.Move)
		} else if refusal, _ := b.applyEdit(b.state.Changes, step.Edit); refusal != nil {
			t.Fatalf("%+v was refused: %v", step, refusal)
		}
	}
	for group, h := range b.Catalog().Layout.Groups {
		if staying := count(h.Want, func(id uint64) bool { return b.Catalog().Member(id).Open() }); staying != 3 {
			t.Errorf("group %d is to be on %v", group, h.Want)
		}
	}
	if len(outlook.Moving) == 0 {
		t.Error("the drain has started no move")
	}
}

func FuzzApplyProto(f *testing.F) {
	for _, command := range []*pb.ControlCommand{setProtocol(3), groupReport(1, replica.Members{Voters: []uint64{1}, Index: 9})} {
		data, _ := proto.Marshal(command)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		b := newBench(t, 3)
		_, _ = b.applyProto(b.state.Changes, data)
		for group, h := range b.Catalog().Layout.Groups {
			if h.State() != InUse || h.Founding != 0 {
				t.Errorf("group %d has become %+v", group, h)
			}
		}
	})
}
