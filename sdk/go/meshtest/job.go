package meshtest

import (
	"cmp"
	"errors"

	"github.com/meshhost/meshhost/abi"
	meshhost "github.com/meshhost/meshhost/sdk/go"
)

// RunJob runs the job callback through all its steps, each as a transaction, and gives its result.
func (h *Host) RunJob(job meshhost.Job) (string, error) {
	for {
		output, err := h.expect(abi.Job, "", abi.Marshal(&abi.JobRun{Name: job.Name, Scheduled: job.Scheduled.UnixNano(), Input: job.Input, Checkpoint: job.Checkpoint}))
		checkpoint, more := errors.AsType[meshhost.More](err)
		if !more {
			return string(output), err
		}
		job.Checkpoint = checkpoint
	}
}

// Summarize runs that callback.
func (h *Host) Summarize(request meshhost.SummaryRequest) (summary meshhost.Summary, err error) {
	output, err := h.expect(abi.Summarize, "", abi.Marshal(&request))
	err = cmp.Or(err, abi.Unmarshal(output, &summary))
	return summary, err
}
