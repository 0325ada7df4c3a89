package deploy

import (
	"context"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// CheckCallArgs refuses calls with arguments while a node that could not read them might own their containers.
func (s *Service) CheckCallArgs(ctx context.Context) error {
	return s.requireUpgraded(ctx, errCallArgsTooEarly)
}

var errCallArgsTooEarly = wire.Errorf(wire.Conflict,
	"a call can't have arguments until every node of the cluster is upgraded")

// checkClusterHonours refuses a spec with fields that a node of peer protocol 1 would ignore.
func (s *Service) checkClusterHonours(ctx context.Context, spec wire.PoolSpec) error {
	if len(spec.Args) == 0 && spec.CallArgs == nil && spec.Allow.Scratch == (wire.Scratch{}) {
		return nil
	}
	return s.requireUpgraded(ctx, wire.Errorf(wire.Conflict,
		"args, call_args and allow.scratch can't be set until every node of the cluster is upgraded"))
}
