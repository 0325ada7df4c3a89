package sim

import (
	"context"
	"fmt"
	"time"

	"github.com/meshhost/meshhost/host/client"
)

// tasks has agents race for tasks. None is silent for long enough to lose one, so each
// task must go to one agent, and end with its result.
func (l *load) tasks() (check func()) {
	var submitted []string
	holders := map[string]string{}
	boss := l.patient(2)
	l.every(600*time.Millisecond, func() {
		id, err := boss.Submit(l.alive, client.TaskSpec{Skill: "work", TTL: new(int64(3600))})
		if l.fail("a task", err); err == nil {
			submitted = append(submitted, id)
		}
	})
	var agents []func()
	for i := range 3 {
		name, via := fmt.Sprint("agent", i), l.patient(i)
		beat := client.Heartbeat{SkillNames: []string{"work"}}
		beat.ID = name
		work := func() {
			ctx, cancel := context.WithTimeout(l.alive, 10*time.Second)
			defer cancel()
			tasks, _ := via.Heartbeat(ctx, beat, 0)
			for _, task := range tasks {
				l.mu.Lock()
				if other := holders[task.ID]; other != "" && other != name {
					l.t.Errorf("not a single assignment: task %s went to %s and to %s", task.ID, other, name)
				}
				holders[task.ID] = name
				l.mu.Unlock()
				l.fail("a task's result", via.UpdateTask(l.alive, task.ID, client.TaskUpdate{Outcome: client.Outcome{State: "completed", Result: name}, AgentID: name}))
			}
		}
		l.every(700*time.Millisecond, work)
		agents = append(agents, work)
	}
	return func() {
		l.await("every task is completed", func() error {
			for _, work := range agents {
				work()
			}
			all, err := boss.Tasks(l.alive, "", "", 0)
			if err != nil {
				return err
			} else if len(all) != len(submitted) {
				l.t.Fatalf("not exactly once: %d tasks were submitted, and there are %d", len(submitted), len(all))
			}
			for _, task := range all {
				if task.State != "completed" || task.Result != holders[task.ID] {
					return fmt.Errorf("%+v was with %q", task, holders[task.ID])
				}
			}
			return nil
		})
		l.add("tasks", len(submitted))
	}
}
