package document

import (
	"bytes"

	"go.yaml.in/yaml/v3"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Job is a job's spec as users write it. Like Pool, it takes a description too.
type Job struct {
	wire.JobSpec `yaml:",inline"`

	Name       ignored `yaml:"name"`
	Builtin    ignored `yaml:"builtin"`
	LastRun    ignored `yaml:"last_run"`
	NextRun    ignored `yaml:"next_run"`
	Runs       ignored `yaml:"runs"`
	Errors     ignored `yaml:"errors"`
	LastResult ignored `yaml:"last_result"`
	Resumes    ignored `yaml:"resumes"`
	History    ignored `yaml:"history"`
}

func (j *Job) finish(mapping *yaml.Node) error {
	isDescription := hasKey(mapping, func(key string, _ *yaml.Node) bool {
		return key == "last_result" || key == "last_run" || key == "history"
	})
	if !isDescription {
		return refuseStatus(mapping, map[string]string{
			"next_run": "cron says when the job runs",
			"runs":     "a job runs until it is paused or deleted",
			"errors":   "a job runs on after any number of them",
			"resumes":  "a run always starts from the checkpoint of one that failed",
		})
	}
	// The job may have been paused since it was described, and sending that back must not undo the pause.
	if j.State == wire.JobIdle || j.State == wire.JobRunning {
		j.State = ""
	}
	return nil
}

func decodeInput(n *yaml.Node, target *wire.JobInput) error {
	if *target = wire.JobInput(n.Value); n.Kind == yaml.ScalarNode {
		return nil
	}
	var text bytes.Buffer
	err := writeJSON(&text, n)
	*target = wire.JobInput(text.String())
	return err
}
