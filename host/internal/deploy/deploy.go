// Package deploy changes modules and pools while they serve. Each change is
// planned on the catalog, rehearsed, committed and only then made to run, so a
// change that fails leaves everything as it was.
package deploy

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Config is what a Service works on.
type Config struct {
	Mesh        *peer.Mesh
	Control     control.Group
	Pools       *pool.Runtime
	FolderRoots []string
	Engine      *sandbox.Engine
	// Spread has every node load what was committed, and upgrade the named pools.
	Spread func(ctx context.Context, upgrading []string)
	Node   uint64
	// Trial gives the whole cluster's counts for a staged version, and Audit records a change as audit.Trail.Begin does.
	Trial  func(context.Context, control.Code) pool.Trial
	Audit  func(actor, source, action string) (finish func(detail string, err error))
	Logger *slog.Logger
}

// Service makes one change at a time.
type Service struct {
	Config
	busy chan struct{}
}

// replans is how often a change that another node's overtook is planned again.
const replans = 20

// New makes a Service.
func New(config Config) *Service {
	s := &Service{Config: config, busy: make(chan struct{}, 1)}
	eraseRequest.Handle(s.Mesh, s.eraseHere)
	rehearseRequest.Handle(s.Mesh, s.rehearseHere)
	return s
}

// Tidy finishes the deletions that a crash cut short.
func (s *Service) Tidy(ctx context.Context) {
	select {
	case s.busy <- struct{}{}:
		s.tidy(ctx)
		<-s.busy
	case <-ctx.Done():
	}
}

// edit is a planned change, and the module that comes with it, if any.
type edit struct {
	control.Change
	digest string
	wasm   []byte
	// frees marks a deletion, which goes through even on a nearly full disk.
	frees bool
}

// change plans and carries out a change, and gives the catalog after it. A plan
// that gives no revision has nothing to do.
func (s *Service) change(ctx context.Context, plan func(*control.Catalog) (edit, error)) (*control.Catalog, error) {
	select {
	case s.busy <- struct{}{}:
		defer func() { <-s.busy }()
	case <-ctx.Done():
		return nil, wire.Errorf(wire.Unavailable, "gave up waiting for another change to finish: %v", ctx.Err())
	}
	for try := 1; ; try++ {
		catalog, err := s.attempt(ctx, plan)
		if !errors.Is(err, control.ErrOvertaken) || try == replans {
			return catalog, err
		}
		time.Sleep(rand.N(time.Duration(try) * 10 * time.Millisecond))
	}
}

func (s *Service) attempt(ctx context.Context, plan func(*control.Catalog) (edit, error)) (*control.Catalog, error) {
	if err := s.Control.Barrier(ctx); err != nil {
		return nil, err
	}
	before := s.Control.Catalog()
	e, err := plan(before)
	if err != nil || e.Revision == 0 {
		return before, err
	}
	if err := s.Control.Writable(); err != nil && !e.frees {
		return nil, err
	}
	after := before.With(e.Change)
	if err := s.admitChange(before, after, e); err != nil {
		return nil, err
	}

	// Modules stay open until the pools have taken them, so each compiles once.
	modules := map[string]*sandbox.Module{}
	defer func() {
		for _, m := range modules {
			m.Close()
		}
	}()
	upgrading, err := s.rehearse(ctx, before, after, e, modules)
	if err != nil {
		return nil, err
	}

	// From here on a caller that hangs up must not leave the change half made.
	ctx = context.WithoutCancel(ctx)
	if e.wasm != nil {
		if err := s.Control.PutBlob(ctx, e.digest, e.wasm); wire.CodeOf(err) == wire.OutcomeUnknown {
			return nil, wire.Errorf(wire.Unavailable, "the module was not stored: %v", err)
		} else if err != nil {
			return nil, err
		}
	}
	if upgrading, err = s.rehearseElsewhere(ctx, before, after, upgrading); err != nil {
		s.tidy(ctx)
		return nil, err
	}
	if err := s.Control.Commit(ctx, e.Change); err != nil {
		return nil, err
	}
	s.Spread(ctx, upgrading)
	s.tidy(ctx)
	return after, nil
}

// changeOf gives the code that some of a pool's containers will newly run, or run under another spec.
func changeOf(before, after *control.Catalog, name string) (code control.Code, changes bool) {
	record := after.Pools[name]
	code, _ = after.StagedOf(record)
	if before.Pools[name] != record || before.CodeOf(record) != after.CodeOf(record) {
		return code, true
	}
	was, _ := before.StagedOf(record)
	return code, code != was && code != after.CodeOf(record)
}

// rehearse tries each pool that the change touches, and names those with
// upgrade callbacks to run. It leaves what it compiled in modules.
func (s *Service) rehearse(ctx context.Context, before, after *control.Catalog, e edit, modules map[string]*sandbox.Module) (upgrading []string, err error) {
	for _, name := range slices.Sorted(maps.Keys(after.Pools)) {
		record := after.Pools[name]
		code, changes := changeOf(before, after, name)
		if !changes {
			continue
		}
		engine := sandbox.Available(record.Spec.Engine)
		key := code.Digest + engine
		if modules[key] == nil {
			wasm := e.wasm
			if code.Digest != e.digest {
				if wasm, err = s.Control.Blob(code.Digest); err != nil {
					return nil, err
				}
			}
			module, err := s.Engine.Compile(ctx, wasm, engine)
			if err != nil {
				return nil, err
			}
			modules[key] = module
		}
		upgrades, err := s.Pools.Rehearse(ctx, record, code, modules[key], heldBy(after, s.Node)[s.Node])
		if err != nil {
			return nil, err
		}
		if upgrades {
			upgrading = append(upgrading, name)
		}
	}
	return upgrading, nil
}

// tidy frees what the catalog no longer names. What it can't do now, it does
// after the next change or start.
func (s *Service) tidy(ctx context.Context) {
	err := s.Control.SweepBlobs(ctx)
	for _, id := range s.Control.Catalog().Erasing {
		if err == nil {
			err = s.erase(ctx, id)
		}
		if err == nil {
			err = s.Control.Commit(ctx, s.Control.Catalog().Erased(id))
		}
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, control.ErrOvertaken) {
		s.Logger.Warn("deleted modules or pools still take up space", "error", err)
	}
}

// trialLimits bound the start that a module makes at upload, before any pool's
// own limits are known.
var trialLimits = sandbox.Limits{Timeout: time.Duration(control.DefaultTimeout), Memory: 512 << 20}
