package control

import (
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Staged gives the version that the module is trying out, if it is.
func (m *Module) Staged() (code Code, running bool) {
	if m == nil || m.Rollout == nil || m.Rollout.State != wire.RolloutRunning {
		return Code{}, false
	}
	v, _ := m.Version(m.Rollout.Version)
	return Code{Module: m.Name, Version: v.Number, Digest: v.Digest}, true
}

// StagedOf gives the code of a pool's first containers and their count, which is 0 unless
// the pool follows a module that is trying out a version.
func (c *Catalog) StagedOf(p *Pool) (code Code, containers int) {
	m := c.Modules[p.Spec.Module]
	code, running := m.Staged()
	if !running {
		return c.CodeOf(p), 0
	}
	return code, (len(p.Containers)*m.Rollout.Percent + 99) / 100
}

// Program is all the code that a node loads for a pool.
type Program struct {
	Code, Placer Code
	// Staged is for the first StagedContainers.
	Staged           Code
	StagedContainers int
}

// ProgramOf gives that of a pool of this catalog.
func (c *Catalog) ProgramOf(p *Pool) Program {
	staged, containers := c.StagedOf(p)
	return Program{Code: c.CodeOf(p), Placer: c.PlacerOf(p), Staged: staged, StagedContainers: containers}
}

// StageVersion plans an upload that only some containers run at first.
func (c *Catalog) StageVersion(name string, v Version, stage wire.Stage) (Change, error) {
	old, err := c.Module(name)
	if err != nil {
		return Change{}, wire.Errorf(wire.Conflict, "module %s has no version to fall back on; load its first without staging", name)
	}
	if stage.Percent < 1 || stage.Percent > 100 || stage.Threshold < 0 || stage.Threshold > 99 {
		return Change{}, wire.Errorf(wire.Invalid, "stage must be a percentage from 1 to 100, and threshold from 0 to 99")
	}
	change, err := c.AddVersion(name, v)
	if m := change.Modules[name]; err == nil {
		m.Rollout, m.Current = &wire.Rollout{Stage: stage, Version: m.Current, Started: time.Now().UTC(), State: wire.RolloutRunning}, old.Current
	}
	return change, err
}

// EndRollout plans that all containers run the staged version, or that none does. With a version, only if it is that one.
func (c *Catalog) EndRollout(name string, version int, state wire.RolloutState, reason string) (Change, error) {
	old, err := c.Module(name)
	if staged, running := old.Staged(); err == nil && (!running || version != 0 && version != staged.Version) {
		err = wire.Errorf(wire.Conflict, "module %s has no staged version", name)
	}
	if err != nil {
		return Change{}, err
	}
	m := *old
	m.Rollout = new(*m.Rollout)
	if m.Rollout.State, m.Rollout.Reason = state, reason; state == wire.RolloutPromoted {
		m.Current = m.Rollout.Version
	}
	return c.moduleChange(name, &m), nil
}
