package scheduler

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/scheduler/cron"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The container's keys.
const (
	tallyKey      = "tally"
	jobPrefix     = "job/"     // + name
	historyPrefix = "history/" // + name
	duePrefix     = "due/"     // + job.place; the value is the name
	runPrefix     = "run/"     // + sortable(run.Serial)
	queuePrefix   = "queue/"   // + pool + "/" + job.place, for a due job that waits for a run slot
	countPrefix   = "count/"   // + pool; the value is the number of its jobs
)

const historyLength = 20

// sortable gives text that sorts as the number does.
func sortable(number int64) string { return fmt.Sprintf("%019d", number) }

// tally is what is known of all jobs together.
type tally struct {
	Jobs, Running int
	// Serial is that of the last run.
	Serial int64
	// Front is a place before which the index of due times has only deleted keys.
	Front string
	// Planned is the latest reading of the clock, in Unix seconds, by which a job was planned.
	Planned int64 `json:",omitzero"`
	// Rewinding says that the clock has gone back, and the jobs after the name Rewound are yet to be planned again.
	Rewinding bool   `json:",omitzero"`
	Rewound   string `json:",omitzero"`

	Slots  *slots
	Census census `json:",omitzero"`
}

// job is the stored form of one.
type job struct {
	Name    string
	Spec    wire.JobSpec
	Builtin bool
	// Incarnation tells it from earlier jobs of its name.
	Incarnation string
	Paused      bool
	// Tick is the next one, and Due is that with its jitter. Both are zero if none comes.
	Tick, Due time.Time
	// Set is when it was given its schedule.
	Set     time.Time     `json:",omitzero"`
	Settled *settledTicks `json:",omitzero"`
	Running []int64       // the serials of its runs
	// Checkpoint is where a failed run left off, until the next takes it.
	Checkpoint   []byte
	LastRun      *time.Time
	LastResult   wire.JobResult
	Runs, Errors int
}

// run is one that has started and not ended. It keeps its own copy of the call, since
// a step can be repeated only with the same input.
type run struct {
	Run
	Serial  int64
	Job     string
	ID      string // the start of its steps' idempotency keys
	Call    wire.JobCall
	Timeout wire.Duration
	Started time.Time
	// Step counts those that are done, and Checkpoint is what the last of them left.
	Step       int
	Checkpoint []byte
}

// book is the container's state within one method.
type book struct {
	*system.Txn
	tally
	stored []byte // the tally as it was loaded
}

func openBook(t *system.Txn) *book {
	b := &book{Txn: t}
	if stored, found := t.Get(tallyKey); found {
		b.stored = stored
		t.Decode(stored, &b.tally)
	}
	if b.Slots == nil {
		b.rebuildSlots()
	}
	return b
}

// close saves the tally if it has changed.
func (b *book) close() {
	encoded, _ := system.Marshal(b.tally) // numbers and text can't fail
	if !bytes.Equal(encoded, b.stored) {
		b.Put(tallyKey, encoded)
	}
}

// job gives nil if there is none.
func (b *book) job(name string) (j *job) {
	b.Load(jobPrefix+name, &j)
	return j
}

func (b *book) save(j *job) { b.Save(jobPrefix+j.Name, j) }

func (j *job) place() string { return sortable(j.Due.UnixNano()) + j.Name }

// nameAt gives the name of the job at a place.
func nameAt(place string) string { return place[len(sortable(0)):] }

// plan sets a job's next tick, or with zero leaves it none. Jitter stops short of the tick after that.
func (b *book) plan(j *job, schedule *cron.Schedule, tick time.Time) {
	b.unplan(j)
	if tick.IsZero() {
		return
	}
	b.Planned = max(b.Planned, b.Now.Unix())
	j.Tick = tick
	j.Due = j.Tick
	if j.Spec.Jitter > 0 {
		j.Due = j.Tick.Add(rand.N(min(time.Duration(j.Spec.Jitter), schedule.Next(j.Tick).Sub(j.Tick).Abs())))
	}
	b.Put(duePrefix+j.place(), []byte(j.Name))
	b.rescanFrom(j.place())
}

func (b *book) unplan(j *job) {
	if !j.Due.IsZero() {
		b.Delete(duePrefix + j.place())
		b.dequeue(j)
	}
	j.Tick, j.Due = time.Time{}, time.Time{}
}

// busy reports whether a job's overlap rule forbids another run.
func (j *job) busy() bool {
	return len(j.Running) >= maxConcurrent || len(j.Running) > 0 && j.Spec.Overlap == wire.OverlapSkip
}

func (b *book) start(j *job, when Run) {
	b.Serial++
	b.takeSlot(j.Spec.Pool)
	r := run{
		Run: when, Serial: b.Serial, Job: j.Name, ID: fmt.Sprintf("job/%s/%d", j.Incarnation, when.Scheduled.Unix()),
		Call: j.Spec.JobCall, Timeout: j.Spec.Timeout, Started: b.Now.UTC(), Checkpoint: j.Checkpoint,
	}
	if when.Manual {
		r.ID += fmt.Sprint("+", r.Serial)
	}
	j.Running, j.Checkpoint, j.LastRun = append(j.Running, r.Serial), nil, &r.Started
	b.Save(runPrefix+sortable(r.Serial), r)
}

func (b *book) end(j *job, serial int64) {
	var r run
	b.Load(runPrefix+sortable(serial), &r)
	b.freeSlot(r.Call.Pool) // the job may have been given another pool since
	b.Delete(runPrefix + sortable(serial))
	j.Running = slices.DeleteFunc(j.Running, func(other int64) bool { return other == serial })
}

func (b *book) history(j *job) (entries []wire.JobOutcome) {
	b.Load(historyPrefix+j.Name, &entries)
	return entries
}

// note adds to a job's history. Like skips in a row share an entry, so that they don't push out the runs.
func (b *book) note(j *job, outcome wire.JobOutcome) {
	entries := b.history(j)
	if len(entries) > 0 && outcome.Started.IsZero() && entries[0].Result == outcome.Result {
		outcome.Repeats, entries = entries[0].Repeats+1, entries[1:]
	}
	j.LastResult = outcome.Result
	b.Save(historyPrefix+j.Name, slices.Insert(entries[:min(len(entries), historyLength-1)], 0, outcome))
}

func (j *job) describe() wire.Job {
	d := wire.Job{
		Name: j.Name, JobSpec: j.Spec, Builtin: j.Builtin, State: wire.JobIdle, LastRun: j.LastRun,
		Runs: j.Runs, Errors: j.Errors, LastResult: j.LastResult, Resumes: len(j.Checkpoint) > 0,
	}
	if j.Paused {
		d.State = wire.JobPaused
	} else if len(j.Running) > 0 {
		d.State = wire.JobRunning
	}
	if !j.Paused && !j.Tick.IsZero() {
		d.NextRun = &j.Tick
	}
	return d
}
