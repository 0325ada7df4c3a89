package meshhost

import (
	"time"

	"github.com/meshhost/meshhost/abi"
)

// Job is one step of a scheduled run.
type Job struct {
	Name      string
	Scheduled time.Time
	Input     []byte
	// Checkpoint is what the last step left, of this run or of one that did not finish. It is empty at first.
	Checkpoint []byte
}

// More, returned as a job's error, commits the step and has the job called again with these bytes as its Checkpoint.
type More []byte

func (More) Error() string { return "only a job can ask to be called again" }

// OnJob registers the body of the jobs that name no method.
func OnJob(f func(*Context, Job) (result []byte, err error)) {
	callbacks[abi.Job] = decoding(func(c *Context, r abi.JobRun) ([]byte, error) {
		return f(c, Job{r.Name, time.Unix(0, r.Scheduled), r.Input, r.Checkpoint})
	})
}
