package api

import (
	"context"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/scheduler"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func (s *Server) jobRoutes() []endpoint {
	reads, deploys := reads.filtered(), deploys.filtered()
	return []endpoint{
		{"GET /v1/jobs?after&limit", "List the jobs", reads, s.listJobs, nil, wire.JobList{}},
		{"PUT /v1/jobs/:name", "Make or change a job", deploys, s.putJob, wire.JobSpec{}, wire.Job{}},
		{"GET /v1/jobs/:name", "Describe a job, with its history", reads, onJob(s.Scheduler.Job), nil, wire.Job{}},
		{"DELETE /v1/jobs/:name", "Remove a job", deploys, s.deleteJob, nil, nil},
		{"POST /v1/jobs/:name/pause", "Skip a job's ticks", deploys, onJob(s.Scheduler.Pause), nil, wire.Job{}},
		{"POST /v1/jobs/:name/resume", "End a pause", deploys, onJob(s.Scheduler.Resume), nil, wire.Job{}},
		{"POST /v1/jobs/:name/run", "Start a run now", deploys, onJob(s.Scheduler.RunNow), nil, wire.Job{}},
		{"GET /v1/cron/preview?cron&timezone&after&count", "Tell when a schedule would fire", reads, previewCron, nil, wire.CronPreview{}},
	}
}

func onJob(do func(context.Context, access.Caller, string) (wire.Job, error)) echo.HandlerFunc {
	return func(c echo.Context) error {
		job, err := do(c.Request().Context(), caller(c), c.Param("name"))
		return reply(c, job, err)
	}
}

func (s *Server) listJobs(c echo.Context) error {
	limit, err := count(c, "limit")
	if err != nil {
		return err
	}
	page, err := s.Scheduler.Status(c.Request().Context(), caller(c), c.QueryParam("after"), limit)
	return reply(c, page, err)
}

func (s *Server) putJob(c echo.Context) error {
	return s.withBody(c, "the job's spec", document.MaxSize, func(text []byte) error {
		var written document.Job
		if err := document.Decode(text, &written); err != nil {
			return err
		}
		job, err := s.Scheduler.Put(c.Request().Context(), caller(c), c.Param("name"), written.JobSpec)
		return reply(c, job, err)
	})
}

func (s *Server) deleteJob(c echo.Context) error {
	return noContent(c, s.Scheduler.Delete(c.Request().Context(), caller(c), c.Param("name")))
}

func previewCron(c echo.Context) error {
	wanted, err := count(c, "count")
	if err != nil {
		return err
	}
	after := time.Now()
	if text := c.QueryParam("after"); text != "" {
		// The + of an offset arrives as a space unless it was escaped.
		if after, err = time.Parse(time.RFC3339, strings.ReplaceAll(text, " ", "+")); err != nil {
			return wire.Errorf(wire.Invalid, "after is %.60q; write it as in 2030-01-31T09:00:00Z", text)
		}
	}
	preview, err := scheduler.Preview(c.QueryParam("cron"), c.QueryParam("timezone"), after, wanted)
	return reply(c, preview, err)
}
