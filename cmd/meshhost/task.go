package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func taskCommand() *cobra.Command {
	submit := addBodyFlag(remote("submit SKILL [PAYLOAD]", "Add a task; a payload that is not JSON goes as a string", cobra.RangeArgs(1, 2), submitTask))
	submit.Flags().String("target", "", "the only agent that may take it")
	submit.Flags().String("key", "", "the key of the call, if a pool takes it")
	submit.Flags().String("ttl", "", "when it fails, in seconds or as a duration such as 2h; by default the node's")
	submit.Flags().Bool("wait", false, "wait for the result, and print that")
	list := addPageFlags(remote("list", "List the tasks, oldest first", cobra.NoArgs, func(s session) error {
		state := client.TaskState(text(s.cmd, "state"))
		page := func(after string, limit int) ([]client.Task, error) { return s.Tasks(s.ctx, state, after, limit) }
		tasks, err := listUpToLimit(s, page, func(t client.Task) string { return t.ID })
		return showTasks(s, tasks, tasks, err)
	}))
	list.Flags().String("state", "", "only those that are pending, assigned, completed or failed")
	return group("task", "Submit and follow the registry's tasks", submit, list,
		remote("show ID", "Describe a task", cobra.ExactArgs(1), func(s session) error {
			task, err := s.Task(s.ctx, s.args[0])
			return showTasks(s, task, []client.Task{task}, err)
		}),
		remote("cancel ID", "Fail a task that is not finished", cobra.ExactArgs(1), func(s session) error {
			return s.UpdateTask(s.ctx, s.args[0], client.TaskUpdate{Outcome: client.Outcome{State: client.TaskFailed, Error: "cancelled"}})
		}))
}

func submitTask(s session) error {
	spec := client.TaskSpec{Skill: s.args[0], Target: text(s.cmd, "target"), Key: text(s.cmd, "key")}
	if s.cmd.Flag("ttl").Changed {
		seconds, err := parseSeconds(text(s.cmd, "ttl"))
		if err != nil {
			return fmt.Errorf("--ttl: %w", err)
		}
		spec.TTL = &seconds
	}
	payload, err := s.body(1)
	if err == nil {
		payload, err = client.Text(payload)
	}
	if spec.Payload = payload; err == nil && len(payload) > 0 && !json.Valid(bytes.TrimSpace(payload)) {
		spec.Payload, err = json.Marshal(string(payload))
	}
	if err != nil {
		return err
	}
	id, err := s.Submit(s.ctx, spec)
	if err != nil {
		return err
	} else if text(s.cmd, "wait") != "true" {
		return show(s.cmd, map[string]string{"task_id": id}, row{id})
	}
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		switch task, err := s.Task(s.ctx, id); {
		case err != nil:
			return fmt.Errorf("waiting for task %s: %w", id, err)
		case task.State == client.TaskFailed:
			return fmt.Errorf("task %s failed: %s", id, task.Error)
		case task.State == client.TaskCompleted:
			return show(s.cmd, task, row{task.Result})
		}
		time.Sleep(pause)
	}
}

func showTasks(s session, value any, tasks []client.Task, err error) error {
	if err != nil {
		return err
	}
	rows := []row{{"TASK", "SKILL", "STATE", "AGENT", "RESULT"}}
	for _, t := range tasks {
		rows = append(rows, row{t.ID, t.Skill, t.State, cmp.Or(t.Assignee, t.Target, "-"), fmt.Sprintf("%.80s", cmp.Or(t.Error, t.Result))})
	}
	return show(s.cmd, value, rows...)
}
