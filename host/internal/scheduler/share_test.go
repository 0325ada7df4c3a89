package scheduler

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func putEdit(name, pool, cron string) edit {
	return edit{Verb: verbPut, Name: name, Spec: withDefaults(wire.JobSpec{Cron: cron, JobCall: wire.JobCall{Pool: pool}})}
}

// flood gives a pool that many jobs that are due each hour.
func (r *rig) flood(pool string, jobs int) {
	for i := range jobs {
		do(r, applyEdit, putEdit(fmt.Sprint(pool, i), pool, "@hourly"))
	}
}

// alter changes the state directly.
func (r *rig) alter(change func(*book)) {
	do(r, func(t *system.Txn, none system.None) (system.None, error) {
		b := openBook(t)
		defer b.close()
		change(b)
		return none, nil
	}, system.None{})
}

// drain ends runs until no more start, and checks that no job ran twice. It counts them.
func (r *rig) drain(at time.Duration, runs []*run) int {
	ran := map[string]bool{}
	for ; len(runs) > 0; runs = r.at(at) {
		for _, run := range runs {
			if ran[run.Job] {
				r.Errorf("%s ran twice", run.Job)
			}
			ran[run.Job] = true
		}
		r.end("", runs...)
	}
	return len(ran)
}

func TestLongJobsOfOnePoolLeaveRunSlotsToOthers(t *testing.T) {
	r := newRig(t)
	r.flood("greedy", 300)
	long := r.at(time.Hour)
	do(r, applyEdit, putEdit("beat", "good", "* * * * * *"))
	do(r, addMissing, map[string]wire.JobSpec{"builtin": withDefaults(wire.JobSpec{Cron: "* * * * * *"})})
	for i := range 20 {
		runs := r.at(time.Hour + time.Duration(1+i)*time.Second)
		if len(runs) != 2 {
			t.Fatalf("%d runs started in second %d", len(runs), i)
		}
		r.end("", runs...)
	}
	if _, err := try(r, applyEdit, edit{Verb: verbRun, Name: "greedy99"}); wire.CodeOf(err) != wire.Overloaded {
		t.Errorf("a manual run past the pool's share gave %v", err)
	}
	r.edit(verbRun, "beat")
	r.edit(verbDelete, "beat")
	if ran := r.drain(time.Hour+20*time.Second, long); len(long) != maxRunning/2 || ran != 300 {
		t.Errorf("%d of the long jobs ran at once, and %d in all", len(long), ran)
	}
}

func TestATickDoesNotReadTheJobsThatWait(t *testing.T) {
	cost := func(waiting int) int {
		r := newRig(t)
		r.flood("greedy", maxRunning/2+waiting)
		r.at(time.Hour)
		do(r, applyEdit, putEdit("beat", "good", "* * * * * *"))
		r.reads = 0
		r.end("", r.at(time.Hour+time.Second)...)
		r.expectHistory("beat", "1h0m1s success")
		return r.reads
	}
	if few, many := cost(10), cost(2*jobsPerStep); few != many {
		t.Errorf("a tick made %d reads beside 10 waiting jobs and %d beside 2,000", few, many)
	}
}

func TestAWaitingJobCanBeChanged(t *testing.T) {
	r := newRig(t)
	r.flood("greedy", maxRunning)
	long := r.at(time.Hour)
	r.edit(verbDelete, "greedy96")
	r.edit(verbPause, "greedy97")
	do(r, applyEdit, putEdit("greedy98", "greedy", "@daily"))
	do(r, applyEdit, putEdit("greedy99", "good", "@hourly"))
	if moved := r.at(time.Hour); len(moved) != 1 || moved[0].Job != "greedy99" {
		t.Errorf("%d runs started after a job was given another pool", len(moved))
	}
	if ran := r.drain(time.Hour, long); ran != maxRunning-4 {
		t.Errorf("%d of the others ran", ran)
	}
	r.expectHistory("greedy97", "1h0m0s skipped (paused)")
}

// A node of protocol 1 fires the due index from Front, leaves the queues as they are, and drops the slots.
func TestWaitingJobsRunOnceThroughAnOwnerOfProtocol1(t *testing.T) {
	r := newRig(t)
	r.flood("greedy", 400)
	runs := r.at(time.Hour)
	r.alter(func(b *book) {
		clear(b.Slots.Queues)
		for b.Running < maxRunning {
			b.Front, _ = b.firstKey(duePrefix, b.Front)
			clear(b.Slots.Held)
			b.fire(b.job(nameAt(b.Front)), time.Time{})
		}
		b.Slots = nil
	})
	runs = append(runs, r.at(time.Hour)...)
	if ran := r.drain(time.Hour, runs); len(runs) != maxRunning || ran != 400 {
		t.Errorf("%d jobs ran at once, and %d in all", len(runs), ran)
	}
	r.alter(func(b *book) {
		if key, found := b.firstKey(queuePrefix, ""); found || len(b.Slots.Held)+len(b.Slots.Queues) > 0 {
			t.Errorf("%q and %+v are left", key, b.Slots)
		}
	})
}

func TestOnePoolLeavesRoomForTheJobsOfOthers(t *testing.T) {
	r := newRig(t)
	const stored = jobsPerStep + 10
	r.flood("greedy", stored)
	r.in.Upgraded = true
	do(r, applyTick, r.in)
	// One of these has been counted by now, and the other has not.
	r.edit(verbDelete, "greedy0")
	r.edit(verbDelete, "greedy999")
	r.at(0)
	r.alter(func(b *book) {
		if b.jobsOf("greedy") != stored-2 {
			t.Errorf("the census found %d jobs", b.jobsOf("greedy"))
		}
		b.Jobs = maxJobs / 2
		b.Save(countPrefix+"greedy", b.Jobs)
	})
	r.flood("good", 20)
	for _, name := range []string{"new", "good0"} {
		if _, err := try(r, applyEdit, putEdit(name, "greedy", "@daily")); wire.CodeOf(err) != wire.TooLarge {
			t.Errorf("putting %s past the pool's share gave %v", name, err)
		}
	}
	do(r, applyEdit, putEdit("greedy1", "greedy", "@daily"))
}

func TestAListPassesOverOtherPoolsJobsInSteps(t *testing.T) {
	r := newRig(t)
	r.flood("a", 2)
	r.flood("m", 2*jobsPerStep+1)
	r.flood("z", 2)
	s := &Service{list: func(_ context.Context, q query) (listing, error) {
		r.reads = 0
		part, err := try(r, listJobs, q)
		if r.reads > jobsPerStep+10 {
			t.Errorf("one turn made %d reads", r.reads)
		}
		return part, err
	}}
	var got []string
	for q := (query{Limit: 3, Reach: reach{"a", "z"}, Stepwise: true}); len(got) == 0 || q.After != ""; {
		page, err := s.listPage(t.Context(), q)
		testkit.Check(t, err)
		for _, j := range page.Jobs {
			got = append(got, j.Name)
		}
		got, q.After = append(got, "|"), page.Next
	}
	if !slices.Equal(got, []string{"a0", "a1", "z0", "|", "z1", "|"}) {
		t.Errorf("the pages are %v", got)
	}
}
