package wire

import "time"

// JobSpec is the body of PUT /v1/jobs/{name}.
type JobSpec struct {
	Cron     string `json:"cron" yaml:"cron"`
	Timezone string `json:"timezone,omitempty" yaml:"timezone"`
	JobCall  `yaml:",inline"`
	// Overlap says what a tick does while the job still runs: skip or concurrent.
	Overlap string `json:"overlap,omitempty" yaml:"overlap"`
	// Missed says what is done about ticks that passed while the scheduler was down: once or skip.
	Missed string `json:"missed,omitempty" yaml:"missed"`
	// Jitter is the longest random delay of a tick.
	Jitter Duration `json:"jitter,omitempty" yaml:"jitter"`
	// Timeout bounds a whole run.
	Timeout Duration `json:"timeout,omitempty" yaml:"timeout"`
	// State, if given, pauses the job (paused) or ends its pause (idle or running) in the same step.
	// It is not stored as part of the spec, so in a Job it is empty and Job.State tells.
	State JobState `json:"state,omitempty" yaml:"state"`
}

// JobCall is what a job runs. A built-in job has none of it.
type JobCall struct {
	Pool string `json:"pool,omitempty" yaml:"pool"`
	// Method is empty for the pool's job callback.
	Method string   `json:"method,omitempty" yaml:"method"`
	Key    string   `json:"key,omitempty" yaml:"key"`
	Input  JobInput `json:"input,omitempty" yaml:"input"`
}

// JobInput is text. A spec may give a mapping or a list instead, which stands for its JSON.
type JobInput string

// The values of a JobSpec's Overlap and Missed.
const (
	OverlapSkip       = "skip"
	OverlapConcurrent = "concurrent"
	MissedOnce        = "once"
	MissedSkip        = "skip"
)

// JobState is what a job, or the scheduler, is doing.
type JobState string

// The states. Only a job is paused, and only the scheduler is stopping.
const (
	JobIdle     JobState = "idle"
	JobRunning  JobState = "running"
	JobPaused   JobState = "paused"
	JobStopping JobState = "stopping"
)

// JobResult is what came of a tick.
type JobResult string

// The results.
const (
	JobSuccess        JobResult = "success"
	JobFailed         JobResult = "failed"
	JobSkippedPaused  JobResult = "skipped (paused)"
	JobSkippedOverlap JobResult = "skipped (overlap)"
	JobSkippedMissed  JobResult = "skipped (missed)"
)

// Job is a job as it stands.
type Job struct {
	Name string `json:"name"`
	JobSpec
	Builtin bool     `json:"builtin,omitempty"`
	State   JobState `json:"state"`
	// LastRun is when a run last started. NextRun leaves out the jitter, and is nil while paused.
	LastRun *time.Time `json:"last_run"`
	NextRun *time.Time `json:"next_run"`
	// Runs counts those that have ended, and Errors those of them that failed.
	Runs       int       `json:"runs"`
	Errors     int       `json:"errors"`
	LastResult JobResult `json:"last_result"`
	// Resumes says that the next run starts from the checkpoint of one that failed.
	Resumes bool         `json:"resumes,omitempty"`
	History []JobOutcome `json:"history,omitempty"` // newest first; left out of lists
}

// JobOutcome is an entry of a job's history.
type JobOutcome struct {
	Scheduled time.Time `json:"scheduled"`
	Result    JobResult `json:"result"`
	Manual    bool      `json:"manual,omitempty"`
	Started   time.Time `json:"started,omitzero"`
	Took      Duration  `json:"took,omitempty"`
	// Output and Error are cut short.
	Output string `json:"output,omitempty"`
	Error  string `json:"error,omitempty"`
	// Repeats counts the like skips that came straight before this one.
	Repeats int `json:"repeats,omitempty"`
}

// JobList is the body of GET /v1/jobs.
type JobList struct {
	// Scheduler is its state on the node that answered.
	Scheduler JobState `json:"scheduler"`
	Jobs      []Job    `json:"jobs"`
	// Next is the after of the next page, if there is one.
	Next string `json:"next,omitempty"`
}

// CronPreview is the body of GET /v1/cron/preview.
type CronPreview struct {
	Times []time.Time `json:"times"`
}
