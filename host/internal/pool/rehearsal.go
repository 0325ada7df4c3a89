package pool

import (
	"context"
	"fmt"
	"slices"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/grant"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Rehearse tries out a pool as it would be, on instances of its own and with
// every write thrown away: init on empty state, then upgrade on the state of
// each container in these groups that other code wrote. It reports whether the code has an
// upgrade callback for them. Calls go on meanwhile.
func (r *Runtime) Rehearse(ctx context.Context, record *control.Pool, code control.Code, module *sandbox.Module, groups []uint32) (upgrades bool, err error) {
	grants := grant.New(record.Name, record.Spec, r.config.FolderRoots)
	rel := &release{pool: record, code: code, module: module, grants: grants}
	defer rel.grants.Close()
	if _, err := r.rehearse(rel, 0, abi.Init, nil, emptyState{}); err != nil {
		return false, err
	}
	confirmed := map[uint32]bool{}
	for number, at := range record.Containers {
		if err := ctx.Err(); err != nil {
			return false, wire.Errorf(wire.Unavailable, "the change was cancelled before it took effect: %v", err)
		}
		if !slices.Contains(groups, at.Group) {
			continue
		}
		if !confirmed[at.Group] { // this node's copy may lag behind the owner's
			if err := r.config.Groups.Group(at.Group).Barrier(ctx); err != nil {
				return false, err
			}
			confirmed[at.Group] = true
		}
		due, handled, err := r.rehearseUpgrade(rel, number)
		if err != nil || due && !handled {
			return upgrades, err
		}
		upgrades = upgrades || due
	}
	return upgrades, nil
}

func (r *Runtime) rehearseUpgrade(rel *release, number int) (due, handled bool, err error) {
	view, err := r.config.Groups.Group(rel.pool.Containers[number].Group).View()
	if err != nil {
		return false, false, err
	}
	defer view.Close()
	last, err := readLife(view, newContainerID(rel.pool.ID, number))
	if err != nil || last == nil || last.Digest == rel.code.Digest {
		return false, false, err
	}
	handled, err = r.rehearse(rel, number, abi.Upgrade, versionChange(last.Code, rel.code), view)
	return true, handled, err
}

func (r *Runtime) rehearse(rel *release, number int, callback abi.Callback, input []byte, state store.Reader) (handled bool, err error) {
	step := "it fails to start"
	g, err := r.newGuest(rel, rel.limits(), number, newOutput(0, 0), rel.pool.Name+hostsOwn)
	if err == nil {
		defer g.close()
		g.epoch = rel.pool.Containers[number].Epoch
		step = fmt.Sprintf("its %s callback fails on container %d", callback, number)
		var result outcome
		if result, err = g.invoke(callback, Call{Input: input}, state); err == nil {
			return result.handled, nil
		}
	}
	if code := wire.CodeOf(err); code == wire.Overloaded || code == wire.Internal || code == wire.Unavailable {
		return false, err
	}
	return false, wire.Errorf(wire.BadModule, "pool %s can't run %s, so nothing changed: %s: %v", rel.pool.Name, rel.code, step, err)
}

type emptyState struct{}

func (emptyState) Get(string) ([]byte, bool, error)                 { return nil, false, nil }
func (emptyState) Scan(string, string, func(store.Item) bool) error { return nil }
