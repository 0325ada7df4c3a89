package scheduler

import (
	"time"

	"github.com/meshhost/meshhost/host/internal/scheduler/cron"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// grace is how long before the scheduler came up a tick may lie without counting as
	// missed, so that a hand-over costs none.
	grace = 5 * time.Second
	// longestRest bounds how long a change of the clock goes unnoticed.
	longestRest = 10 * time.Second
)

// tick is the worker's question for what to do.
type tick struct {
	// Since is from when the scheduler has been up.
	Since time.Time
	// Known is the serial of the last run that the worker was given.
	Known int64
	// NewTerm marks a worker's first tick. The last owner may have been a node of peer protocol 1.
	NewTerm bool
	// Upgraded says that the cluster has left that protocol.
	Upgraded bool
}

// agenda is the runs that are new to the worker, and how long it can rest unless woken.
type agenda struct {
	Runs []*run
	Rest time.Duration
}

// applyTick fires the jobs that are due. It reads no others, unless the clock has gone back.
func applyTick(t *system.Txn, in tick) (agenda, error) {
	b := openBook(t)
	defer b.close()
	var out agenda
	if in.NewTerm {
		b.rebuildSlots()
	}
	rewinding := b.rewind()
	if !rewinding {
		out.Rest = b.fireDue(in.Since)
		b.advanceFront()
	}
	if in.Upgraded {
		counting := b.countSome()
		if counting {
			out.Rest = 0
		}
	}
	size := 0
	b.Scan(runPrefix, sortable(in.Known+1), func(_ string, value []byte) bool {
		r := new(run)
		b.Decode(value, r)
		if out.Runs, size = append(out.Runs, r), size+len(value); size >= batchSize {
			out.Rest = 0
		}
		return size < batchSize
	})
	return out, nil
}

// fireDue fires the jobs that have waited for a run slot and now get one, and then those that have
// become due. It gives the time until it has more to do. The end of a run wakes the worker before that.
func (b *book) fireDue(since time.Time) time.Duration {
	for seen := 0; seen < jobsPerStep && b.Written() < batchSize; seen++ {
		if pool, found := b.nextQueue(); found {
			j := b.popQueue(pool)
			if j != nil {
				b.fire(j, since)
			}
			continue
		}
		var j *job
		if place, found := b.firstKey(duePrefix, b.Slots.Unseen); found {
			j = b.job(nameAt(place))
		}
		if j == nil {
			return longestRest
		}
		if j.Due.After(b.Now) {
			return min(j.Due.Sub(b.Now), longestRest)
		}
		b.Slots.Unseen = j.place() + "\x00"
		b.fire(j, since)
	}
	return 0
}

// fire settles all of a job's ticks that are due. Only the last of them can run.
// If that needs a run slot and the job's pool has none, the job joins the pool's queue as it is.
func (b *book) fire(j *job, since time.Time) {
	settled := j.settled()
	schedule, err := cron.Parse(j.Spec.Cron, j.Spec.Timezone)
	if err != nil { // this node lacks a zone that another had
		b.note(j, wire.JobOutcome{Scheduled: j.Tick, Result: wire.JobFailed, Error: err.Error()})
		b.unplan(j)
		b.save(j)
		return
	}
	last := schedule.Latest(j.Tick, b.Now.Add(-j.Due.Sub(j.Tick)))
	skip := func(tick time.Time, why wire.JobResult) { b.note(j, wire.JobOutcome{Scheduled: tick, Result: why}) }
	if settled.has(last) { // the clock has come back to a tick that it had reached before
		b.plan(j, schedule, settled.next(schedule, last, last))
		b.save(j)
		return
	}
	switch {
	case !last.After(j.Set) && b.Now.After(j.Set):
		// The clock was behind for a while, and the tick is from before the job had this schedule.
	case j.Paused:
		skip(last, wire.JobSkippedPaused)
	case j.Spec.Missed == wire.MissedSkip && last.Add(j.Due.Sub(j.Tick)+grace).Before(since):
		skip(last, wire.JobSkippedMissed)
	case j.busy():
		skip(last, wire.JobSkippedOverlap)
	case !b.hasSlot(j.Spec.Pool):
		b.enqueue(j)
		return
	default:
		if last.After(j.Tick) {
			skip(j.Tick, wire.JobSkippedMissed)
		}
		b.start(j, Run{Scheduled: last})
	}
	settled.add(schedule, last)
	b.plan(j, schedule, settled.next(schedule, last, last))
	b.save(j)
}

// report is how a step ended.
type report struct {
	Serial int64
	Step   int
	// With More, Output is a checkpoint.
	More   bool
	Output []byte
	Error  string
}

// applyReport gives the run as it then stands, or nil once it is over. It ignores a
// step that was reported before.
func applyReport(t *system.Txn, in report) (r *run, _ error) {
	key := runPrefix + sortable(in.Serial)
	if !t.Load(key, &r) || r.Step != in.Step {
		return r, nil
	}
	if in.More {
		r.Step, r.Checkpoint = r.Step+1, in.Output
		t.Save(key, r)
		return r, nil
	}
	b := openBook(t)
	defer b.close()
	j := b.job(r.Job)
	if j == nil {
		return nil, ErrJobNotFound
	}
	outcome := wire.JobOutcome{
		Scheduled: r.Scheduled, Result: wire.JobSuccess, Manual: r.Manual, Output: string(in.Output), Error: in.Error,
		Started: r.Started, Took: wire.Duration(max(b.Now.Sub(r.Started), 0).Round(time.Millisecond)),
	}
	if j.Runs++; in.Error != "" {
		j.Errors++
		if outcome.Result = wire.JobFailed; len(r.Checkpoint) > 0 && r.Call == j.Spec.JobCall {
			j.Checkpoint = r.Checkpoint
		}
	}
	b.end(j, r.Serial)
	b.note(j, outcome)
	b.save(j)
	return nil, nil
}
