package deploy

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Upload makes wasm the current version of a module, unless it already is.
// Pools that follow the name run it by the time this returns. With a stage, only some of their containers do.
func (s *Service) Upload(ctx context.Context, name string, wasm []byte, stage *wire.Stage) (wire.ModuleVersion, error) {
	if err := wire.CheckName("module", name); err != nil {
		return wire.ModuleVersion{}, err
	}
	if err := s.admitUpload(ctx, wasm); err != nil {
		return wire.ModuleVersion{}, err
	}
	module, err := s.Engine.Compile(sandbox.ForModule(ctx, name), wasm, "")
	if err != nil {
		return wire.ModuleVersion{}, err
	}
	defer module.Close()
	if err := s.checkClusterRuns(ctx, module.NewNeed()); err != nil {
		return wire.ModuleVersion{}, err
	}
	if err := s.tryStart(module); err != nil {
		return wire.ModuleVersion{}, err
	}

	digest := control.Digest(wasm)
	catalog, err := s.change(ctx, func(c *control.Catalog) (edit, error) {
		if current, err := c.Resolve(name); err == nil && current.Digest == digest {
			if _, running := c.Modules[name].Staged(); running {
				change, err := c.Rollback(name)
				return edit{Change: change}, err
			}
			return edit{repeats: c.Users(name)}, nil
		}
		version := control.Version{Digest: digest, Size: len(wasm), Uploaded: time.Now().UTC()}
		change, err := c.AddVersion(name, version)
		if stage != nil {
			change, err = c.StageVersion(name, version, *stage)
		}
		return edit{Change: change, digest: digest, wasm: wasm}, err
	})
	if err != nil {
		return wire.ModuleVersion{}, err
	}
	m := describeModule(catalog, catalog.Modules[name])
	if _, staged := catalog.Modules[name].Staged(); staged {
		return m.Versions[len(m.Versions)-1], nil
	}
	return m.ModuleVersion, nil
}

// protocolWait is how long an upload waits for the leader to switch a cluster whose nodes are all
// upgraded. Even a new cluster starts at protocol 1.
const protocolWait = 5 * time.Second

// checkClusterRuns refuses a module that nodes of peer protocol 1 can't load, while the cluster may have one.
// need says what they lack, and is empty if they lack nothing.
func (s *Service) checkClusterRuns(ctx context.Context, need string) error {
	if need == "" {
		return nil
	}
	refusal := wire.Errorf(wire.Conflict, "the module %s, so it can't be loaded until every node of the cluster "+
		"is upgraded; finish the upgrade, or use a module that the older nodes accept, such as one for ABI 1.0", need)
	return s.requireUpgraded(ctx, refusal)
}

// requireUpgraded returns refusal unless every node of the cluster speaks peer protocol 2.
func (s *Service) requireUpgraded(ctx context.Context, refusal error) error {
	if s.Control.Catalog().Protocol() > 1 {
		return nil
	}
	// This node's copy of the catalog may be behind.
	if err := s.Control.Barrier(ctx); err != nil {
		return err
	}
	isOld := func(m *control.Member) bool { return s.Mesh.Version(m.ID) == 1 }
	limit := time.After(protocolWait)
	for {
		catalog := s.Control.Catalog()
		if catalog.Protocol() > 1 {
			return nil
		}
		if slices.ContainsFunc(catalog.ProtocolSpeakers(), isOld) {
			return refusal
		}
		select {
		case <-catalog.Replaced():
		case <-limit:
			return refusal
		case <-ctx.Done():
			return refusal
		}
	}
}

// tryStart refuses a module that fails to start.
func (s *Service) tryStart(module *sandbox.Module) error {
	mapped, err := s.Pools.ClaimAddressSpace(trialLimits.Memory)
	if err != nil {
		return err
	}
	defer mapped()
	instance, err := module.Instantiate(trialLimits, func(abi.Level, string) {})
	if wire.CodeOf(err) == wire.Overloaded { // the node's fault, not the module's
		return err
	}
	if err != nil {
		return wire.Errorf(wire.BadModule, "the module fails to start: %v", err)
	}
	instance.Close()
	return nil
}

// Rollback returns a module to the version that its current one replaced.
func (s *Service) Rollback(ctx context.Context, name string) (wire.ModuleVersion, error) {
	catalog, err := s.change(ctx, func(c *control.Catalog) (edit, error) {
		change, err := c.Rollback(name)
		return edit{Change: change}, err
	})
	if err != nil {
		return wire.ModuleVersion{}, err
	}
	return describeModule(catalog, catalog.Modules[name]).ModuleVersion, nil
}

// DeleteModule removes all versions of a module that no pool uses.
func (s *Service) DeleteModule(ctx context.Context, name string) error {
	_, err := s.change(ctx, func(c *control.Catalog) (edit, error) {
		change, err := c.DeleteModule(name)
		return edit{Change: change, frees: true}, err
	})
	return err
}

// Module describes one module.
func (s *Service) Module(name string) (wire.Module, error) {
	catalog := s.Control.Catalog()
	m, err := catalog.Module(name)
	if err != nil {
		return wire.Module{}, err
	}
	return describeModule(catalog, m), nil
}

// ListModules describes all modules, by name.
func (s *Service) ListModules() wire.ModuleList {
	catalog, list := s.Control.Catalog(), []wire.Module{}
	for _, name := range slices.Sorted(maps.Keys(catalog.Modules)) {
		list = append(list, describeModule(catalog, catalog.Modules[name]))
	}
	return wire.ModuleList{Modules: list}
}

func describeModule(catalog *control.Catalog, m *control.Module) wire.Module {
	out := wire.Module{Pools: catalog.Users(m.Name), Rollout: m.Rollout, RollbackTo: m.RollbackTarget()}
	for _, v := range m.Versions {
		version := wire.ModuleVersion{Name: m.Name, Version: v.Number, Digest: v.Digest, Size: v.Size, Uploaded: v.Uploaded}
		out.Versions = append(out.Versions, version)
		if v.Number == m.Current {
			out.ModuleVersion = version
		}
	}
	return out
}
