package scheduler

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/scheduler/cron"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// maxJobs bounds the cluster's jobs. They are shared by pool, so one pool can have half.
	maxJobs = 200_000
	// maxRunning bounds the runs under way, which are shared likewise, and maxConcurrent those of one job.
	maxRunning    = 256
	maxConcurrent = 16
	// maxInputSize keeps small the record that each tick writes.
	maxInputSize = 16 << 10
	// batchSize is about the most that one method writes or replies.
	batchSize   = 1 << 20
	maxPageSize = 1000
	// jobsPerStep is how many jobs one method goes through before it lets other calls have a turn.
	jobsPerStep = 1000

	defaultTimeout = wire.Duration(time.Hour)
	// maxDuration bounds timeout and jitter. A step's receipt is kept for no longer.
	maxDuration = wire.Duration(24 * time.Hour)

	defaultPreview = 5
)

func withDefaults(spec wire.JobSpec) wire.JobSpec {
	spec.Overlap = cmp.Or(spec.Overlap, wire.OverlapSkip)
	spec.Missed = cmp.Or(spec.Missed, wire.MissedOnce)
	spec.Timeout = cmp.Or(spec.Timeout, defaultTimeout)
	return spec
}

func checkSpec(spec wire.JobSpec) error {
	switch {
	case spec.Overlap != wire.OverlapSkip && spec.Overlap != wire.OverlapConcurrent:
		return wire.Errorf(wire.Invalid, "overlap is %.40q; it must be skip or concurrent", spec.Overlap)
	case spec.Missed != wire.MissedOnce && spec.Missed != wire.MissedSkip:
		return wire.Errorf(wire.Invalid, "missed is %.40q; it must be once or skip", spec.Missed)
	case !slices.Contains([]wire.JobState{"", wire.JobPaused, wire.JobIdle, wire.JobRunning}, spec.State):
		return wire.Errorf(wire.Invalid, "state is %.40q; write paused, or idle to end a pause", spec.State)
	case spec.Timeout > maxDuration:
		return wire.Errorf(wire.Invalid, "timeout is %s; the limit is %s", spec.Timeout, maxDuration)
	case spec.Jitter > maxDuration:
		return wire.Errorf(wire.Invalid, "jitter is %s; the limit is %s", spec.Jitter, maxDuration)
	case len(spec.Input) > maxInputSize:
		return wire.Errorf(wire.TooLarge, "input has %d bytes; the limit is %s", len(spec.Input), wire.Size(maxInputSize))
	}
	_, err := nextTimes(spec.Cron, spec.Timezone, time.Now(), 1)
	return cmp.Or(err, pool.Call{Method: cmp.Or(spec.Method, abi.Job.String()), Key: spec.Key}.Check())
}

// checkPool refuses a call that is known not to work.
func (s *Service) checkPool(ctx context.Context, call wire.JobCall) error {
	if control.IsSystem(call.Pool) {
		return wire.Errorf(wire.Invalid, "%.80q names a system pool, which can't run jobs", call.Pool)
	}
	p, err := s.container.Router.Pools.FindPool(ctx, call.Pool)
	if wire.CodeOf(err) == wire.NotFound {
		return wire.Errorf(wire.Invalid, "%v", err)
	} else if err == nil && call.Method == "" && p.Lacks(abi.Job) {
		return wire.Errorf(wire.Invalid, "the module of pool %s does not export %s; name a method to call instead", call.Pool, abi.Job.Export())
	}
	return err
}

// Preview gives the next times at which a schedule fires. A count of 0 means the default.
func Preview(expression, timezone string, after time.Time, count int) (wire.CronPreview, error) {
	if err := cron.CheckDialect(expression); err != nil {
		return wire.CronPreview{}, err
	}
	return nextTimes(expression, timezone, after, count)
}

func nextTimes(expression, timezone string, after time.Time, count int) (preview wire.CronPreview, err error) {
	if count > maxPageSize {
		return preview, wire.Errorf(wire.Invalid, "count is %d; the limit is %d", count, maxPageSize)
	}
	schedule, err := cron.Parse(expression, timezone)
	if err != nil {
		return preview, err
	}
	const lastYear = 9999 // of RFC 3339
	for at := schedule.Next(after); !at.IsZero() && at.Year() <= lastYear; at = schedule.Next(at) {
		if preview.Times = append(preview.Times, at); len(preview.Times) == cmp.Or(count, defaultPreview) {
			break
		}
	}
	if preview.Times == nil {
		err = fmt.Errorf("%w %.80q: in its zone, that time never comes after %s", ErrInvalidCron, expression, after.Format(time.RFC3339))
	}
	return preview, err
}
