package scheduler

import (
	"crypto/rand"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/host/internal/scheduler/cron"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// reach is the pools that a token is tied to. With none, it takes in every job.
type reach []string

func (r reach) has(j *job) bool {
	return len(r) == 0 || !j.Builtin && slices.ContainsFunc(r, func(pattern string) bool { return wire.Matches(pattern, j.Spec.Pool) })
}

type verb string

const (
	verbGet    verb = "get"
	verbPut    verb = "put"
	verbDelete verb = "delete"
	verbPause  verb = "pause"
	verbResume verb = "resume"
	verbRun    verb = "run"
)

// edit is what a user asks of one job.
type edit struct {
	Verb  verb
	Name  string
	Spec  wire.JobSpec
	Reach reach
}

func applyEdit(t *system.Txn, e edit) (described wire.Job, err error) {
	b := openBook(t)
	if e.Verb != verbGet {
		defer b.close()
	}
	j := b.job(e.Name)
	switch {
	case j == nil && e.Verb != verbPut:
		return described, ErrJobNotFound
	case j == nil:
		j = b.create(e.Name)
	case !e.Reach.has(j):
		return described, wire.Errorf(wire.Denied, "the token is only for jobs of the pools %s", strings.Join(e.Reach, ", "))
	}
	switch e.Verb {
	case verbDelete:
		return described, b.remove(j)
	case verbPut:
		err = b.respecify(j, e.Spec)
	case verbPause, verbResume:
		j.Paused = e.Verb == verbPause
	case verbRun:
		err = b.runNow(j)
	}
	if e.Verb != verbGet {
		b.save(j)
	}
	described = j.describe()
	described.History = b.history(j)
	return described, err
}

func (b *book) create(name string) *job {
	b.Jobs++
	return &job{Name: name, Incarnation: rand.Text()}
}

func (b *book) respecify(j *job, spec wire.JobSpec) error {
	old := j.Spec
	if j.Builtin && spec.JobCall != old.JobCall {
		return wire.Errorf(wire.Invalid, "the job %s is built in, so it takes no pool, method, key or input", j.Name)
	} else if !j.Builtin && spec.Pool == "" {
		return wire.Errorf(wire.Invalid, "the job names no pool")
	}
	schedule, err := cron.Parse(spec.Cron, spec.Timezone)
	if err != nil {
		return err
	}
	if spec.Pool != old.Pool {
		if err := b.changePool(j, spec.Pool); err != nil {
			return err
		}
	}
	if spec.State != "" {
		j.Paused = spec.State == wire.JobPaused
		spec.State = ""
	}
	j.Spec = spec
	if spec.JobCall != old.JobCall {
		j.Checkpoint = nil
	}
	if spec.Cron != old.Cron || spec.Timezone != old.Timezone || spec.Jitter != old.Jitter {
		j.Set = b.Now.UTC()
		if spec.Cron != old.Cron || spec.Timezone != old.Timezone {
			j.settled().forgetAfter(j.Set)
		}
		b.plan(j, schedule, j.settled().next(schedule, j.Set, j.Set))
	}
	return nil
}

// changePool counts a job, which may be new, towards a pool.
func (b *book) changePool(j *job, pool string) error {
	if err := b.checkRoom(pool, b.Jobs-1); err != nil {
		return err
	}
	if j.Spec.Pool != "" {
		b.count(j, -1)
	}
	planned := !j.Due.IsZero()
	if planned {
		b.dequeue(j)
	}
	j.Spec.Pool = pool
	b.count(j, +1)
	if planned && j.place() < b.Slots.Unseen {
		b.enqueue(j)
	}
	return nil
}

func (b *book) remove(j *job) error {
	if j.Builtin {
		return wire.Errorf(wire.Conflict, "the job %s is built in and can't be deleted; pause it instead", j.Name)
	}
	for len(j.Running) > 0 {
		b.end(j, j.Running[0])
	}
	b.unplan(j)
	b.Delete(jobPrefix + j.Name)
	b.Delete(historyPrefix + j.Name)
	b.Jobs--
	b.count(j, -1)
	return nil
}

func (b *book) runNow(j *job) error {
	if j.busy() {
		return ErrAlreadyRunning
	}
	if !b.hasSlot(j.Spec.Pool) {
		return wire.Errorf(wire.Overloaded, "the job's pool has its share of the %d runs that may be under way; try again shortly",
			maxRunning)
	}
	b.start(j, Run{Scheduled: b.Now.UTC(), Manual: true})
	return nil
}

// addMissing records built-in jobs, and leaves alone those whose names are taken.
func addMissing(t *system.Txn, specs map[string]wire.JobSpec) (system.None, error) {
	b := openBook(t)
	defer b.close()
	for name, spec := range specs {
		if b.job(name) == nil {
			j := b.create(name)
			j.Builtin = true
			if err := b.respecify(j, spec); err != nil {
				return system.None{}, err
			}
			b.save(j)
		}
	}
	return system.None{}, nil
}

type query struct {
	After string
	Limit int
	Reach reach
	// Stepwise lets the method stop early. An entry node of peer protocol 1 can't go on from there.
	Stepwise bool
}

// listing is a page of jobs, or the start of one.
type listing struct {
	wire.JobList
	// Resume, if set, is the After that goes on with the same page.
	Resume string `json:",omitzero"`
}

func listJobs(t *system.Txn, q query) (listing, error) {
	page := listing{JobList: wire.JobList{Jobs: []wire.Job{}}}
	size, skipped := 0, 0
	t.Scan(jobPrefix, q.After+"\x00", func(name string, value []byte) bool {
		var j job
		t.Decode(value, &j)
		if !q.Reach.has(&j) {
			skipped++
			if q.Stepwise && skipped == jobsPerStep {
				page.Resume = name
			}
			return page.Resume == ""
		}
		if len(page.Jobs) == q.Limit || size >= batchSize {
			page.Next = page.Jobs[len(page.Jobs)-1].Name
			return false
		}
		page.Jobs, size = append(page.Jobs, j.describe()), size+len(value)
		return true
	})
	return page, nil
}
