//go:build unix

package cluster

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func (c *cluster) awaitJob(name, what string, condition func(client.Job) bool) (job client.Job) {
	c.Helper()
	via := c.client(1)
	testkit.Eventually(c.T, "the job "+name+" "+what, func() bool {
		var err error
		job, err = via.Job(c.Context(), name)
		return err == nil && condition(job)
	})
	return job
}

// apartFromScheduler gives the owner of a pool's one container, once that is not the scheduler's.
func (c *cluster) apartFromScheduler(pool string) *node {
	other := c.node(1 + c.ownerOf("_scheduler").id%len(c.nodes))
	must(other.Migrate(c.Context(), pool, 0, uint64(other.id)))(c)
	return other
}

// killOwner kills a pool's owner, and starts it again once the pool has another.
func (c *cluster) killOwner(pool string) {
	victim := c.ownerOf(pool)
	victim.crash()
	c.node(1+victim.id%len(c.nodes)).awaitRecovery(pool, victim.id)
	victim.start()
	c.awaitAllAlive()
}

// Each kill comes as a step starts. When the scheduler's owner dies, the step commits with nobody to hear of it.
func TestEachTickTakesEffectOnceThroughKills(t *testing.T) {
	c := processes(t, 3, patient)
	via := c.client(1)
	c.node(1).deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: 1, Limits: client.Limits{Timeout: client.Duration(time.Minute)}})
	must(via.PutJob(c.Context(), "j", client.JobSpec{Cron: "@every 1s", JobCall: client.JobCall{Pool: "probe", Method: "nap", Input: "700ms"}}))(c)
	for _, pool := range []string{"_scheduler", "probe"} {
		worker := c.apartFromScheduler("probe")
		naps := func() int {
			lines := must(worker.Logs(c.Context(), "probe", 0, 1000, 0))(c).Lines
			return len(slices.DeleteFunc(lines, func(line client.LogLine) bool { return line.Text != "napping" }))
		}
		before := naps()
		testkit.Eventually(t, "a step starts", func() bool { return naps() > before })
		c.killOwner(pool)
		runs := c.awaitJob("j", "is back", func(client.Job) bool { return true }).Runs
		c.awaitJob("j", "goes on", func(j client.Job) bool { return j.Runs > runs+1 })
	}
	must(via.PutJob(c.Context(), "j", client.JobSpec{Cron: "@every 1000h", JobCall: client.JobCall{Pool: "probe", Method: "nap"}}))(c)
	job := c.awaitJob("j", "is idle", func(j client.Job) bool { return j.State == client.JobIdle })
	c.expect(strconv.Itoa(job.Runs), "probe", 0, "get", "")
	// Each run replies with the count, which must rise by one from each tick to a later one.
	runs := slices.DeleteFunc(job.History, func(o client.JobOutcome) bool { return o.Started.IsZero() })
	for i, o := range runs {
		if job.Errors != 0 || o.Output != strconv.Itoa(job.Runs-i) || i > 0 && !o.Scheduled.Before(runs[i-1].Scheduled) {
			t.Fatalf("%d runs, of which %d failed, end with %+v", job.Runs, job.Errors, runs)
		}
	}
}

// The example keeps its count in its checkpoint, so a step that was lost or repeated would show in it.
func TestAJobResumesFromItsCheckpointAfterKills(t *testing.T) {
	const sessions = 400
	c := processes(t, 3, patient)
	via := c.client(1)
	c.node(1).deploy("expiry", testkit.Plugin(t, "examples/expiry"), client.PoolSpec{Containers: 1, Config: client.PluginConfig{"batch": "1"}})
	var ids strings.Builder
	for i := range sessions {
		fmt.Fprintln(&ids, i)
	}
	must(via.PutJob(c.Context(), "j", client.JobSpec{Cron: "@every 1000h", JobCall: client.JobCall{Pool: "expiry", Input: "0s"}}))(c)
	for round, pool := range []string{"_scheduler", "expiry"} {
		c.apartFromScheduler("expiry")
		c.expect("", "expiry", 0, "touch", ids.String())
		must(via.RunJob(c.Context(), "j"))(c)
		testkit.Eventually(t, "the sweep is under way", func() bool {
			return string(must(via.Call(c.Context(), client.Call{Pool: "expiry", Method: "seen", Body: []byte("0")}))(c).Body) == "never"
		})
		c.killOwner(pool)
		job := c.awaitJob("j", "ends", func(j client.Job) bool { return j.Runs > round })
		if o := job.History[0]; o.Output != fmt.Sprint("removed ", sessions) || job.Resumes {
			t.Fatalf("after the owner of %s was killed, the run ended as %+v", pool, o)
		}
	}
}

func TestCompactionAndTimeoutsReachOtherNodes(t *testing.T) {
	c := grow(&cluster{T: t, flags: steady, inProcess: true}, 2)
	via := c.client(1)
	run := func(name string) client.JobOutcome {
		must(via.RunJob(c.Context(), name))(c)
		return c.awaitJob(name, "ends", func(j client.Job) bool { return j.Runs > 0 && j.State == client.JobIdle }).History[0]
	}
	if o := run("compaction"); o.Result != client.JobSuccess {
		t.Errorf("compaction ended as %+v", o)
	}
	c.node(1).deploy("slow", wasmtest.Sleep(time.Hour), client.PoolSpec{Containers: 1, Limits: client.Limits{Timeout: client.Duration(10 * time.Minute)}})
	c.apartFromScheduler("slow")
	must(via.PutJob(c.Context(), "j", client.JobSpec{Cron: "@every 1000h", JobCall: client.JobCall{Pool: "slow", Method: "m"}, Timeout: client.Duration(time.Second)}))(c)
	if o := run("j"); !strings.Contains(o.Error, "passed its timeout of 1s") {
		t.Errorf("a slow job ended as %+v", o)
	}
}
