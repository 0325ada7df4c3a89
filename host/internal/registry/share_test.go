package registry

import (
	"testing"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestOneSkillsBacklogLeavesRoomForOtherTasks(t *testing.T) {
	h, db := hubAt(today), store.NewMemory()
	_, err := runAt(db, today, func(t *system.Txn, waiting int) (system.None, error) {
		t.Save(keyTally, tally{Open: waiting})
		t.Save(keyQueue+skillQueue+"stuck", queueHead{Count: waiting})
		return system.None{}, nil
	}, maxOpenTasks/2)
	testkit.Check(t, err)
	submit := func(skill string) error {
		_, err := runAt(db, today, h.runSubmit, wire.TaskSpec{Skill: skill, TTL: new(int64(300))})
		return err
	}
	if err := submit("stuck"); wire.CodeOf(err) != wire.Overloaded {
		t.Errorf("a task past its skill's share gave %v", err)
	}
	for range 20 {
		testkit.Check(t, submit("good"))
	}
}
