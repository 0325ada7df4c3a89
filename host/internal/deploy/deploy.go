// Package deploy changes modules and pools while they serve. Each change is
// planned on the catalog, rehearsed, committed and only then made to run, so a
// change that fails leaves everything as it was.
package deploy

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/sandbox"
)

// Config is what a Service works on.
type Config struct {
	Mesh        *peer.Mesh
	Control     control.Group
	Pools       *pool.Runtime
	FolderRoots []string
	Engine      *sandbox.Engine
	// Spread has every node apply what was committed, load some pools, and run some pools' upgrade callbacks.
	Spread func(ctx context.Context, pools, upgrading []string)
	Node   uint64
	// Trial gives the whole cluster's counts for a staged version, and Audit records a change as audit.Trail.Begin does.
	Trial  func(context.Context, control.Code) pool.Trial
	Audit  func(actor, source, action string) (finish func(detail string, err error))
	Logger *slog.Logger
}

// Service makes changes. They compile, rehearse and spread side by side, and take turns only to commit.
type Service struct {
	Config
	// committing has one slot, for which modules and pools take turns. No plugin's code runs while it is held.
	committing *fair.Limit
	// counting has one slot too, for which rollouts take turns to call Trial.
	counting *fair.Limit
	// rehearsing has, for each module or pool that a change has locked, a channel that closes when it is unlocked.
	rehearsing sync.Map
}

// New makes a Service.
func New(config Config) *Service {
	s := &Service{Config: config, committing: fair.New(1), counting: fair.New(1)}
	eraseRequest.Handle(s.Mesh, s.answerErase)
	rehearseRequest.Handle(s.Mesh, s.answerRehearse)
	return s
}

// trialLimits bound the start that a module makes at upload, before any pool's
// own limits are known.
var trialLimits = sandbox.Limits{Timeout: time.Duration(control.DefaultTimeout), Memory: 512 << 20}
