package client

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The bodies that docs/scheduler.md describes.
type (
	CronPreview = wire.CronPreview
	Job         = wire.Job
	JobCall     = wire.JobCall
	JobInput    = wire.JobInput
	JobList     = wire.JobList
	JobOutcome  = wire.JobOutcome
	JobResult   = wire.JobResult
	JobSpec     = wire.JobSpec
	JobState    = wire.JobState
)

// The states of a Job, and the results of its ticks.
const (
	JobIdle    = wire.JobIdle
	JobRunning = wire.JobRunning
	JobPaused  = wire.JobPaused

	JobSuccess        = wire.JobSuccess
	JobFailed         = wire.JobFailed
	JobSkippedPaused  = wire.JobSkippedPaused
	JobSkippedOverlap = wire.JobSkippedOverlap
	JobSkippedMissed  = wire.JobSkippedMissed
)

func jobPath(name string) string { return "/v1/jobs/" + url.PathEscape(name) }

// ReadJobFile reads a job's spec from YAML or JSON, over what base holds.
func ReadJobFile(path string, base JobSpec) (JobSpec, error) {
	job := document.Job{JobSpec: base}
	err := decodeFile(path, &job)
	return job.JobSpec, err
}

// PutJob makes a job or replaces its spec.
func (c *Client) PutJob(ctx context.Context, name string, spec JobSpec) (Job, error) {
	body, err := json.Marshal(spec)
	if err != nil {
		return Job{}, err
	}
	job, err := fetch[Job](ctx, c, http.MethodPut, jobPath(name), body)
	if err == nil && spec.State != "" && (spec.State == JobPaused) != (job.State == JobPaused) {
		err = wire.Errorf(wire.Conflict, "the job %s was stored and is %s, "+
			"since this node's release passes over state; pause or resume it yourself", name, job.State)
	}
	return job, err
}

// Job describes a job, with its history.
func (c *Client) Job(ctx context.Context, name string) (Job, error) {
	return fetch[Job](ctx, c, http.MethodGet, jobPath(name), nil)
}

// Jobs gives a page of those whose names come after one. A limit of 0 means a full page.
func (c *Client) Jobs(ctx context.Context, after string, limit int) (JobList, error) {
	return fetch[JobList](ctx, c, http.MethodGet, "/v1/jobs"+pageQuery(after, limit), nil)
}

// DeleteJob removes a job.
func (c *Client) DeleteJob(ctx context.Context, name string) error {
	_, err := c.manage(ctx, http.MethodDelete, jobPath(name), nil)
	return err
}

// PauseJob has a job skip its ticks.
func (c *Client) PauseJob(ctx context.Context, name string) (Job, error) {
	return fetch[Job](ctx, c, http.MethodPost, jobPath(name)+"/pause", nil)
}

// ResumeJob undoes PauseJob.
func (c *Client) ResumeJob(ctx context.Context, name string) (Job, error) {
	return fetch[Job](ctx, c, http.MethodPost, jobPath(name)+"/resume", nil)
}

// RunJob starts a run now, and does not wait for it.
func (c *Client) RunJob(ctx context.Context, name string) (Job, error) {
	return fetch[Job](ctx, c, http.MethodPost, jobPath(name)+"/run", nil)
}

// PreviewCron gives the first count times after one at which a schedule would fire.
func (c *Client) PreviewCron(ctx context.Context, cron, timezone string, after time.Time, count int) (CronPreview, error) {
	query := url.Values{"cron": {cron}, "timezone": {timezone}, "after": {after.Format(time.RFC3339)}, "count": {strconv.Itoa(count)}}
	return fetch[CronPreview](ctx, c, http.MethodGet, "/v1/cron/preview?"+query.Encode(), nil)
}
