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
	State      ignored `yaml:"state"`
	LastRun    ignored `yaml:"last_run"`
	NextRun    ignored `yaml:"next_run"`
	Runs       ignored `yaml:"runs"`
	Errors     ignored `yaml:"errors"`
	LastResult ignored `yaml:"last_result"`
	Resumes    ignored `yaml:"resumes"`
	History    ignored `yaml:"history"`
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
