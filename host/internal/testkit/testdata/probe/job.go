package main

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"time"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

func bump(c *meshhost.Context, key string) {
	old, _ := c.Get(key)
	count, _ := strconv.Atoi(string(old))
	c.Put(key, []byte(strconv.Itoa(count+1)))
}

// job takes the input "fail", or "steps N MILLIS".
func job(c *meshhost.Context, run meshhost.Job) ([]byte, error) {
	var steps, millis int
	if bump(c, "runs"); string(run.Input) == "fail" {
		return nil, errors.New("as asked")
	}
	_, _ = fmt.Sscanf(string(run.Input), "steps %d %d", &steps, &millis)
	time.Sleep(time.Duration(millis) * time.Millisecond)
	if step, _ := strconv.Atoi(string(run.Checkpoint)); step+1 < steps {
		return nil, meshhost.More(strconv.Itoa(step + 1))
	}
	bump(c, fmt.Sprint("tick:", run.Scheduled.UnixNano()))
	return nil, nil
}

func init() {
	meshhost.OnJob(job)
	meshhost.OnSummarize(func(c *meshhost.Context, r meshhost.SummaryRequest) (meshhost.Summary, error) {
		if mode, _ := c.Config("summarize"); mode == "fail" {
			return meshhost.Summary{}, errors.New("as asked")
		}
		title, _ := c.Config("title")
		return meshhost.Summary{Title: fmt.Sprint(cmp.Or(title, "probe"), " ", r.Level, " ", len(r.Passages))}, nil
	})
	meshhost.Handle("record", func(c *meshhost.Context, body []byte) ([]byte, error) {
		return nil, c.Record(meshhost.Event{Text: string(body)})
	})
}
