package scheduler

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// rig runs the container's methods on a clock of its own, and counts what they read.
type rig struct {
	*testing.T
	*store.Memory
	now   time.Time
	in    tick
	reads int
}

func newRig(t *testing.T) *rig { return &rig{T: t, Memory: store.NewMemory(), now: epoch} }

func (r *rig) Get(key string) ([]byte, bool, error) {
	r.reads++
	return r.Memory.Get(key)
}

func (r *rig) Scan(start, end string, visit func(store.Item) bool) error {
	return r.Memory.Scan(start, end, func(item store.Item) bool { r.reads++; return visit(item) })
}

func try[In, Out any](r *rig, method func(*system.Txn, In) (Out, error), in In) (Out, error) {
	state := store.Overlay{Changes: &store.Batch{}, Base: r}
	out, err := system.Transact(state, r.now, func(t *system.Txn) (Out, error) { return method(t, in) })
	if err == nil {
		err = r.Write(state.Changes)
	}
	return out, err
}

func do[In, Out any](r *rig, method func(*system.Txn, In) (Out, error), in In) Out {
	r.Helper()
	out, err := try(r, method, in)
	testkit.Check(r.T, err)
	return out
}

func (r *rig) put(name string, spec wire.JobSpec) {
	spec.Pool = "p"
	do(r, applyEdit, edit{Verb: verbPut, Name: name, Spec: withDefaults(spec)})
}

func (r *rig) edit(verb verb, name string) wire.Job {
	return do(r, applyEdit, edit{Verb: verb, Name: name})
}

// at moves the clock to a time after the epoch, and gives the runs that start.
func (r *rig) at(elapsed time.Duration) (runs []*run) {
	r.now = epoch.Add(elapsed)
	for todo := (agenda{}); todo.Rest == 0; {
		todo = do(r, applyTick, r.in)
		if runs = append(runs, todo.Runs...); len(runs) > 0 {
			r.in.Known = runs[len(runs)-1].Serial
		}
	}
	return runs
}

func (r *rig) end(failure string, runs ...*run) {
	for _, run := range runs {
		do(r, applyReport, report{Serial: run.Serial, Step: run.Step, Error: failure})
	}
}

func (r *rig) expectHistory(name, want string) {
	r.Helper()
	var got []string
	for _, o := range slices.Backward(r.edit(verbGet, name).History) {
		got = append(got, fmt.Sprint(o.Scheduled.Sub(epoch), " ", o.Result, strings.Repeat("+", o.Repeats)))
	}
	if strings.Join(got, ", ") != want {
		r.Errorf("the history of %s is %q; want %q", name, strings.Join(got, ", "), want)
	}
}

func TestOverlapAndPause(t *testing.T) {
	r := newRig(t)
	r.put("j", wire.JobSpec{Cron: "* * * * *"})
	early, first := r.at(59*time.Second), r.at(time.Minute)
	if len(early) != 0 || len(first) != 1 || len(r.at(2*time.Minute))+len(r.at(3*time.Minute)) != 0 {
		t.Fatalf("%d runs started early and %d on time, or another overlapped", len(early), len(first))
	}
	if _, err := try(r, applyEdit, edit{Verb: verbRun, Name: "j"}); !errors.Is(err, ErrAlreadyRunning) {
		t.Errorf("a run beside another gave %v", err)
	}
	r.end("", first...)
	if j := r.edit(verbPause, "j"); j.State != wire.JobPaused || j.NextRun != nil {
		t.Errorf("a paused job is %+v", j)
	}
	r.end("", r.at(4*time.Minute)...)
	r.edit(verbRun, "j")
	r.end("oops", r.at(4*time.Minute)...)
	r.edit(verbResume, "j")
	r.end("", r.at(5*time.Minute)...)
	r.expectHistory("j", "3m0s skipped (overlap)+, 1m0s success, 4m0s skipped (paused), 4m0s failed, 5m0s success")
	for i := range historyLength {
		r.end("", r.at(time.Duration(6+i)*time.Minute)...)
	}
	if j := r.edit(verbGet, "j"); len(j.History) != historyLength || j.Runs != 3+historyLength || j.Errors != 1 {
		t.Errorf("the job ends as %+v", j)
	}
}

func TestRunsAreBounded(t *testing.T) {
	r := newRig(t)
	r.put("j", wire.JobSpec{Cron: "@every 1s", Overlap: wire.OverlapConcurrent})
	var runs []*run
	for i := range maxConcurrent + 2 {
		runs = append(runs, r.at(time.Duration(1+i)*time.Second)...)
	}
	r.expectHistory("j", "18s skipped (overlap)+")
	r.edit(verbDelete, "j")
	if next := do(r, applyReport, report{Serial: runs[0].Serial, More: true}); next != nil || len(runs) != maxConcurrent {
		t.Errorf("%d runs started, and after the job's end one goes on as %+v", len(runs), next)
	}
	for i := range maxRunning/2 + 3 {
		r.put(fmt.Sprint("j", i), wire.JobSpec{Cron: "@hourly", JobCall: wire.JobCall{Input: wire.JobInput(strings.Repeat("x", maxInputSize))}})
	}
	runs = r.at(time.Hour)
	r.end("", runs...)
	if waited := r.at(time.Hour + time.Minute); len(runs) != maxRunning/2 || len(waited) != 3 {
		t.Errorf("%d runs started at once, and %d after them", len(runs), len(waited))
	}
}

func TestMissedTicks(t *testing.T) {
	r := newRig(t)
	r.put("once", wire.JobSpec{Cron: "@hourly"})
	r.put("skip", wire.JobSpec{Cron: "@hourly", Missed: wire.MissedSkip})
	for _, up := range []time.Duration{100*time.Hour + time.Minute, 101*time.Hour + grace} {
		r.in.Since = epoch.Add(up)
		r.end("", r.at(up)...)
	}
	r.expectHistory("once", "1h0m0s skipped (missed), 100h0m0s success, 101h0m0s success")
	r.expectHistory("skip", "100h0m0s skipped (missed), 101h0m0s success")
}

func TestJitterDelaysTicksAndLosesNone(t *testing.T) {
	r := newRig(t)
	r.put("j", wire.JobSpec{Cron: "* * * * *", Jitter: wire.Duration(time.Hour)})
	ticks, delays := 0, map[time.Duration]bool{}
	for elapsed := time.Duration(0); ticks < 50; elapsed += time.Second {
		for _, run := range r.at(elapsed) {
			ticks++
			delay := run.Started.Sub(run.Scheduled)
			if delays[delay] = true; run.Scheduled.Sub(epoch) != time.Duration(ticks)*time.Minute || delay < 0 || delay > time.Minute {
				t.Fatalf("run %d is %+v", ticks, run)
			}
			r.end("", run)
		}
	}
	if len(delays) < 10 {
		t.Errorf("the delays were only %v", delays)
	}
}

func TestANewOwnerIsGivenTheSameStep(t *testing.T) {
	r := newRig(t)
	r.put("j", wire.JobSpec{Cron: "@hourly"})
	step := report{Serial: r.at(time.Hour)[0].Serial, More: true, Output: []byte("half")}
	saved := do(r, applyReport, step)
	r.put("j", wire.JobSpec{Cron: "@hourly", JobCall: wire.JobCall{Input: "other"}})
	r.in = tick{}
	if again, late := r.at(time.Hour), do(r, applyReport, step); saved.Step != 1 || !reflect.DeepEqual(again, []*run{saved}) || !reflect.DeepEqual(late, saved) {
		t.Errorf("%+v came back as %+v, and after a repeated report as %+v", saved, again, late)
	}
}

func TestACheckpointOutlivesOnlyFailure(t *testing.T) {
	r := newRig(t)
	r.put("j", wire.JobSpec{Cron: "@hourly"})
	hour := time.Duration(0)
	next := func(from, failure string) {
		t.Helper()
		hour += time.Hour
		run := r.at(hour)[0]
		if string(run.Checkpoint) != from {
			t.Errorf("at %s the checkpoint is %q; want %q", hour, run.Checkpoint, from)
		}
		r.end(failure, do(r, applyReport, report{Serial: run.Serial, More: true, Output: []byte(from + "x")}))
	}
	next("", "oops")
	next("x", "oops")
	next("xx", "")
	next("", "oops")
	r.put("j", wire.JobSpec{Cron: "@hourly", JobCall: wire.JobCall{Input: "other"}})
	next("", "")
}

func TestATickReadsOnlyWhatIsDue(t *testing.T) {
	cost := func(idle int) int {
		r := newRig(t)
		for i := range idle {
			r.put(fmt.Sprint("idle", i), wire.JobSpec{Cron: "@yearly"})
		}
		r.put("j", wire.JobSpec{Cron: "@hourly"})
		r.reads = 0
		r.end("", r.at(time.Hour)...)
		r.expectHistory("j", "1h0m0s success")
		return r.reads
	}
	if few, many := cost(10), cost(10_000); few != many {
		t.Errorf("a tick made %d reads among 10 jobs and %d among 10,000", few, many)
	}
}
