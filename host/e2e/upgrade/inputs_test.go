//go:build unix

package upgrade

import (
	"fmt"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// The first release took a payload and a schedule that are refused as new input.
func TestInputThatOnlyTheFirstReleaseTookStillOpens(t *testing.T) {
	if testing.Short() {
		t.Skip("builds an earlier release and runs processes")
	}
	c := newCluster(t, buildRelease(t, releasedCommits[0]), 2)
	ctx, first, second := c.Context(), c.nodes[0], c.nodes[1]
	first.launch(c.old.program())
	first.awaitReady()
	var module wasmtest.Module
	module.Callback(abi.Call, wasmtest.OK)
	module.Memory(1)
	module.Version(abi.Version{Major: 1})
	must(first.PutModule(ctx, "noop", module.Bytes()))(c)
	must(first.PutPool(ctx, "noop", client.PoolSpec{Module: "noop", Containers: 1}))(c)
	spec := client.JobSpec{Cron: "0 12 * * ? *", JobCall: client.JobCall{Pool: "noop", Method: "m"}}
	must(first.PutJob(ctx, "aws", spec))(c)
	deep := strings.Repeat("[", 9998) + strings.Repeat("]", 9998)
	for _, payload := range []string{deep, "[1]"} {
		must(first.Submit(ctx, client.TaskSpec{Skill: "work", Payload: []byte(payload)}))(c)
	}

	c.step("sending a job's state while the released node has the scheduler")
	second.launch(testkit.Binary)
	second.awaitReady()
	paused, weekly := spec, spec
	paused.Cron, paused.State = "@yearly", client.JobPaused
	weekly.Cron = "@every 7d"
	for _, unsafe := range []client.JobSpec{paused, weekly} {
		if _, err := second.PutJob(ctx, "new", unsafe); client.CodeOf(err) != client.Conflict {
			t.Errorf("%+v gave %v", unsafe, err)
		}
	}
	if _, err := first.PutJob(ctx, "passed-over", paused); !strings.Contains(fmt.Sprint(err), "passes over state") {
		t.Errorf("a paused job through the released node gave %v", err)
	}
	for _, state := range []client.JobState{client.JobPaused, client.JobIdle} {
		spec.State = state
		if job := must(second.PutJob(ctx, "aws", spec))(c); job.State != state {
			t.Errorf("the job is %s; want %s", job.State, state)
		}
	}

	c.step("upgrading the released node")
	first.process.Crash()
	first.launch(testkit.Binary)
	first.awaitReady()
	if job := must(first.Job(ctx, "aws"))(c); job.NextRun.Minute() != 12 {
		t.Errorf("the job next runs at %s", job.NextRun)
	}
	expectBoth := func(tasks []client.Task) error {
		if len(tasks) != 2 || string(tasks[0].Payload) != `"`+deep+`"` || string(tasks[1].Payload) != "[1]" {
			return fmt.Errorf("the tasks are %.300s", fmt.Sprint(tasks))
		}
		return nil
	}
	testkit.Check(t, expectBoth(must(second.Tasks(ctx, "", "", 0))(c)))
	c.eventually("the claim", func() error { return expectBoth(c.heartbeat("ada", "work")) })
	c.eventually("a new job that is paused", func() error {
		_, err := second.PutJob(ctx, "new", paused)
		return err
	})
}
