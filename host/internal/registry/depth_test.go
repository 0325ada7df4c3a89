package registry

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }

func TestTheHubRefusesADeepPayloadFromAnyEntryNode(t *testing.T) {
	spec := wire.TaskSpec{Skill: "s", TTL: new(int64(300)), Payload: []byte(nested(wire.MaxDepth + 1))}
	if _, err := runAt(store.NewMemory(), today, hubAt(today).runSubmit, spec); wire.CodeOf(err) != wire.Invalid {
		t.Errorf("got %v", err)
	}
}

func TestAStoredDeepPayloadBreaksNoListOrClaim(t *testing.T) {
	h, db := hubAt(today), store.NewMemory()
	spec := wire.TaskSpec{Skill: "s", TTL: new(int64(300))}
	var ids []string
	for _, depth := range []int{9999, 200} {
		made, err := runAt(db, today, h.runSubmit, spec)
		testkit.Check(t, err)
		ids = append(ids, made.ID)
		_, err = runAt(db, today, func(t *system.Txn, id string) (system.None, error) {
			var r record
			t.Load(keyTask+id, &r)
			r.Payload = []byte(nested(depth))
			t.Save(keyTask+id, r)
			return system.None{}, nil
		}, made.ID)
		testkit.Check(t, err)
	}
	page, err := runAt(db, today, runList, TaskQuery{Limit: 10})
	testkit.Check(t, err)
	got, err := runAt(db, today, h.runClaim, claim{Agent: "a", Queues: []string{skillQueue + "s"}, Limit: 10})
	testkit.Check(t, err)
	for _, tasks := range [][]wire.Task{page.Tasks, got.Tasks} {
		text, err := json.Marshal(wire.Work{PendingTasks: tasks})
		testkit.Check(t, err)
		var work wire.Work
		testkit.Check(t, json.Unmarshal(text, &work))
		tasks = work.PendingTasks
		quoted := `"` + nested(9999) + `"`
		if len(tasks) != 2 || string(tasks[0].Payload) != quoted || string(tasks[1].Payload) != nested(200) {
			t.Errorf("got %.200s", text)
		}
	}
	if task, err := runAt(db, today, runGet, ids[0]); err != nil || string(task.Payload) != nested(9999) {
		t.Errorf("the stored payload is %.40s, %v", task.Payload, err)
	}
}
