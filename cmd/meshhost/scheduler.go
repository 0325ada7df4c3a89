package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func schedulerCommand() *cobra.Command {
	one := cobra.ExactArgs(1)
	put := remote("put NAME", "Make a job, or change what is named of one and keep the rest", one, putJob)
	flags := put.Flags()
	flags.StringP("file", "f", "", "a YAML or JSON spec, which the other flags override")
	flags.String("cron", "", "the schedule, such as '30 2 * * mon-fri' or '@every 5m'")
	flags.String("timezone", "", "an IANA zone, such as Europe/Berlin; by default UTC")
	flags.String("pool", "", "the pool that runs the job")
	flags.String("method", "", "the method to call; by default the pool's job callback")
	flags.String("key", "", "the key that picks the container")
	flags.String("input", "", "the input of each run")
	flags.String("overlap", "", "what a tick does while the job still runs: skip or concurrent")
	flags.String("missed", "", "what is done about ticks that passed while the scheduler was down: once or skip")
	flags.String("jitter", "", "the longest random delay of a tick, such as 30s")
	flags.String("timeout", "", "the time limit of a whole run, such as 10m")
	flags.Bool("paused", false, "pause the job in the same step, or with --paused=false end its pause")

	preview := remote("preview CRON", "Print when a schedule would fire", one, previewCron)
	preview.Flags().String("timezone", "", "an IANA zone; by default UTC")
	preview.Flags().String("after", "", "an RFC 3339 time; by default now")
	preview.Flags().Int("count", 5, "how many times to print")

	return group("scheduler", "Make, list, pause and run scheduled jobs", put, preview,
		remote("status", "List the jobs", cobra.NoArgs, listJobs),
		remote("show NAME", "Describe a job, with its history", one, showJob),
		remote("delete NAME", "Delete a job", one, func(s session) error { return s.DeleteJob(s.ctx, s.args[0]) }),
		remote("pause NAME", "Skip a job's ticks", one, func(s session) error { return s.showStatus(s.PauseJob(s.ctx, s.args[0])) }),
		remote("resume NAME", "End a pause", one, func(s session) error { return s.showStatus(s.ResumeJob(s.ctx, s.args[0])) }),
		remote("run NAME", "Start a run now", one, func(s session) error { return s.showStatus(s.RunJob(s.ctx, s.args[0])) }))
}

func runTime(t *time.Time) string {
	if t == nil {
		return "-"
	}
	return t.Local().Format(time.DateTime)
}

func statusRows(jobs ...client.Job) []row {
	rows := []row{{"JOB", "STATUS", "LAST RUN", "NEXT RUN", "RUNS", "ERRORS"}}
	for _, j := range jobs {
		rows = append(rows, row{j.Name, strings.ToUpper(string(j.State)), runTime(j.LastRun), runTime(j.NextRun), j.Runs, j.Errors})
	}
	return rows
}

func (s session) showStatus(job client.Job, err error) error {
	if err != nil {
		return err
	}
	return show(s.cmd, job, statusRows(job)...)
}

func listJobs(s session) error {
	all, err := s.Jobs(s.ctx, "", 0)
	for err == nil && all.Next != "" {
		var page client.JobList
		page, err = s.Jobs(s.ctx, all.Next, 0)
		all.Jobs, all.Next = append(all.Jobs, page.Jobs...), page.Next
	}
	if err != nil {
		return err
	}
	return show(s.cmd, all, statusRows(all.Jobs...)...)
}

func showJob(s session) error {
	j, err := s.Job(s.ctx, s.args[0])
	if err != nil {
		return err
	}
	var rows []row
	for _, r := range []row{
		{"name", j.Name}, {"state", j.State}, {"cron", j.Cron}, {"timezone", j.Timezone},
		{"pool", j.Pool}, {"method", j.Method}, {"key", j.Key}, {"input", string(j.Input)},
		{"overlap", j.Overlap}, {"missed", j.Missed}, {"jitter", j.Jitter}, {"timeout", j.Timeout},
		{"next run", runTime(j.NextRun)}, {"resumes", j.Resumes}, {"runs", j.Runs}, {"errors", j.Errors},
	} {
		if r[1] != "" {
			rows = append(rows, r)
		}
	}
	if len(j.History) > 0 {
		rows = append(rows, row{}, row{"SCHEDULED", "RESULT", "TOOK", "DETAIL"})
	}
	for _, o := range j.History {
		detail := cmp.Or(o.Error, o.Output)
		if o.Repeats > 0 {
			detail = fmt.Sprint(o.Repeats+1, " times in a row")
		}
		rows = append(rows, row{runTime(&o.Scheduled), o.Result, o.Took, detail})
	}
	return show(s.cmd, j, rows...)
}

func putJob(s session) error {
	old, err := s.Job(s.ctx, s.args[0])
	if err != nil && client.CodeOf(err) != client.NotFound {
		return err
	}
	spec, flags := old.JobSpec, s.cmd.Flags()
	if file := text(s.cmd, "file"); file != "" {
		if spec, err = client.ReadJobFile(file, spec); err != nil {
			return err
		}
	}
	for flag, field := range map[string]*string{
		"cron": &spec.Cron, "timezone": &spec.Timezone, "pool": &spec.Pool, "method": &spec.Method, "key": &spec.Key,
		"input": (*string)(&spec.Input), "overlap": &spec.Overlap, "missed": &spec.Missed,
	} {
		if flags.Changed(flag) {
			*field = text(s.cmd, flag)
		}
	}
	for flag, field := range map[string]*client.Duration{"jitter": &spec.Jitter, "timeout": &spec.Timeout} {
		if flags.Changed(flag) {
			if err := field.UnmarshalText([]byte(text(s.cmd, flag))); err != nil {
				return fmt.Errorf("--%s: %w", flag, err)
			}
		}
	}
	if flags.Changed("paused") {
		spec.State = client.JobIdle
		if text(s.cmd, "paused") == "true" {
			spec.State = client.JobPaused
		}
	}
	if spec.Cron == "" {
		return errors.New("a job needs a schedule; give --cron, or cron in a --file")
	}
	return s.showStatus(s.PutJob(s.ctx, s.args[0], spec))
}

func previewCron(s session) (err error) {
	after := time.Now()
	if given := text(s.cmd, "after"); given != "" {
		if after, err = time.Parse(time.RFC3339, given); err != nil {
			return fmt.Errorf("--after is %q; write it as in 2030-01-31T09:00:00Z", given)
		}
	}
	preview, err := s.PreviewCron(s.ctx, s.args[0], text(s.cmd, "timezone"), after, number(s.cmd, "count"))
	if err != nil {
		return err
	}
	var rows []row
	for _, at := range preview.Times {
		rows = append(rows, row{at.Format(time.RFC3339), at.Weekday()})
	}
	return show(s.cmd, preview, rows...)
}
