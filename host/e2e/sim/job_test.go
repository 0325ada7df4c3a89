package sim

import (
	"fmt"
	"time"

	"github.com/meshhost/meshhost/host/client"
)

// pausedJobs keeps making jobs that start out paused. Whatever fails in between, none of them may ever run.
func (l *load) pausedJobs() (check func()) {
	via, made := l.patient(0), 0
	spec := client.JobSpec{Cron: "@every 1s", JobCall: client.JobCall{Pool: "marker"}, State: client.JobPaused}
	// Each job is checked and deleted when the next has been made, so that their ticks do not add up.
	checkAndDelete := func(number int) {
		name := fmt.Sprint("paused-", number)
		job, err := via.Job(l.alive, name)
		if err != nil {
			return // it was never made, or has been deleted
		}
		if job.State != client.JobPaused || job.LastRun != nil {
			l.t.Errorf("a job that was made paused is %+v", job)
		}
		l.add("paused jobs", 1)
		_ = via.DeleteJob(l.alive, name) // one that stays is checked again at the end
	}
	l.every(3*time.Second, func() {
		made++
		// The client does not repeat a change, so a fault may cut this off at any point.
		_, _ = via.PutJob(l.alive, fmt.Sprint("paused-", made), spec)
		checkAndDelete(made - 1)
	})
	return func() {
		for number := range made {
			checkAndDelete(number + 1)
		}
	}
}
