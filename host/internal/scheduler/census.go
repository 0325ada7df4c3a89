package scheduler

import (
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The room for jobs is shared by pool, which takes a count of each pool's jobs. A node of peer protocol 1
// would not keep those counts right. So they are made once the cluster has left that protocol, and until
// then all pools together get what one pool may have.

// census is how far the jobs have been counted.
type census struct {
	// Through is the name of the last job that is counted, unless all are Done.
	Through string `json:",omitzero"`
	Done    bool   `json:",omitzero"`
}

// countSome counts the next jobs, and reports whether more are left.
func (b *book) countSome() (more bool) {
	if b.Census.Done {
		return false
	}
	seen := 0
	b.Scan(jobPrefix, b.Census.Through+"\x00", func(name string, value []byte) bool {
		var j job
		b.Decode(value, &j)
		b.Census.Through = name
		b.count(&j, +1)
		seen++
		more = seen == jobsPerStep
		return !more
	})
	if !more {
		b.Census = census{Done: true}
	}
	return more
}

func (b *book) jobsOf(pool string) (count int) {
	b.Load(countPrefix+pool, &count)
	return count
}

// count changes the count of a job's pool, unless the census has yet to reach the job.
func (b *book) count(j *job, change int) {
	if j.Builtin || !b.Census.Done && j.Name > b.Census.Through {
		return
	}
	key, count := countPrefix+j.Spec.Pool, b.jobsOf(j.Spec.Pool)+change
	if count == 0 {
		b.Delete(key)
	} else {
		b.Save(key, count)
	}
}

// checkRoom refuses a pool one more job. others counts the cluster's jobs without that one.
func (b *book) checkRoom(pool string, others int) error {
	if !b.Census.Done {
		if others >= maxJobs/2 {
			return wire.Errorf(wire.TooLarge, "there are already %d jobs, which is the limit; delete one first", maxJobs/2)
		}
		return nil
	}
	held := b.jobsOf(pool)
	if !fair.Admits(int64(held), 1, int64(maxJobs-others)) {
		return wire.Errorf(wire.TooLarge, "pool %s has %d jobs, which is its share of the cluster's %d; delete one first",
			pool, held, maxJobs)
	}
	return nil
}
