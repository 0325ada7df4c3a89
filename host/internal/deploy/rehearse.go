package deploy

import (
	"context"
	"maps"
	"slices"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// rehearser tries out the pools that one change touches. It remembers what has passed, so that a change
// which is planned again repeats only the rehearsals of pools that have changed meanwhile.
type rehearser struct {
	*Service
	// modules stay open until the pools have taken them, so each compiles once.
	modules map[string]*sandbox.Module
	passed  map[string]*tryout // by pool
	subject string             // the one that it has locked, if any
}

// tryout is the rehearsal of one pool: its record after the change, and the code that it moves between.
type tryout struct {
	record   *control.Pool
	existing control.PoolID // zero for a new pool, whose id depends on the plan
	from, to control.Code

	everywhere bool // it has also passed in the groups that this node lacks
	upgrades   bool // there are upgrade callbacks to run
}

func (t *tryout) covers(other *tryout) bool {
	return t != nil && t.existing == other.existing && t.from == other.from && t.to == other.to &&
		t.record.Spec.Equal(other.record.Spec)
}

func newRehearser(s *Service) *rehearser {
	return &rehearser{Service: s, modules: map[string]*sandbox.Module{}, passed: map[string]*tryout{}}
}

func (r *rehearser) close() {
	for _, m := range r.modules {
		m.Close()
	}
}

func (r *rehearser) locked() bool { return r.subject != "" }

// lock waits for the other changes to a subject that rehearse on this node, since they would void each
// other's rehearsals.
func (r *rehearser) lock(ctx context.Context, subject string) error {
	mine := make(chan struct{})
	for {
		holder, taken := r.rehearsing.LoadOrStore(subject, mine)
		if !taken {
			r.subject = subject
			return nil
		}
		select {
		case <-holder.(chan struct{}):
		case <-ctx.Done():
			return wire.Errorf(wire.Unavailable, "gave up waiting for another change to %s to finish: %v", subject, ctx.Err())
		}
	}
}

func (r *rehearser) unlock() {
	if r.locked() {
		mine, _ := r.rehearsing.LoadAndDelete(r.subject)
		close(mine.(chan struct{}))
		r.subject = ""
	}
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

// tryouts gives the rehearsals that a plan needs.
func (p plan) tryouts() (all []*tryout) {
	for _, name := range slices.Sorted(maps.Keys(p.after.Pools)) {
		code, changes := changeOf(p.before, p.after, name)
		if !changes {
			continue
		}
		t := &tryout{record: p.after.Pools[name], to: code}
		if old := p.before.Pools[name]; old != nil {
			t.existing, t.from = old.ID, p.before.CodeOf(old)
		}
		all = append(all, t)
	}
	return all
}

// due gives those that have not passed everywhere.
func (r *rehearser) due(p plan) []*tryout {
	return slices.DeleteFunc(p.tryouts(), func(t *tryout) bool {
		known := r.passed[t.record.Name]
		return known.covers(t) && known.everywhere
	})
}

// upgrading names the pools that have upgrade callbacks to run after a plan that was committed.
func (r *rehearser) upgrading(p plan) (names []string) {
	for _, t := range p.tryouts() {
		if r.passed[t.record.Name].upgrades {
			names = append(names, t.record.Name)
		}
	}
	return names
}

// rehearseHere tries each pool on the groups that this node holds.
func (r *rehearser) rehearseHere(ctx context.Context, p plan) error {
	for _, t := range r.due(p) {
		if r.passed[t.record.Name].covers(t) {
			continue
		}
		module, err := r.compile(ctx, t, p.edit)
		if err != nil {
			return err
		}
		t.upgrades, err = r.Pools.Rehearse(ctx, t.record, t.to, module, heldBy(p.after, r.Node)[r.Node])
		if err != nil {
			return err
		}
		r.passed[t.record.Name] = t
	}
	return nil
}

func (r *rehearser) compile(ctx context.Context, t *tryout, e edit) (module *sandbox.Module, err error) {
	engine := sandbox.Available(t.record.Spec.Engine)
	key := t.to.Digest + engine
	if r.modules[key] != nil {
		return r.modules[key], nil
	}
	wasm := e.wasm
	if t.to.Digest != e.digest {
		wasm, err = r.Control.Blob(t.to.Digest)
		if err != nil {
			return nil, err
		}
	}
	module, err = r.Engine.Compile(sandbox.ForModule(ctx, t.to.Module), wasm, engine)
	if err != nil {
		return nil, err
	}
	r.modules[key] = module
	return module, nil
}

// rehearseElsewhere follows rehearseHere, and tries the upgrades of containers whose groups this node
// lacks. The code must be stored by then.
func (r *rehearser) rehearseElsewhere(ctx context.Context, p plan) error {
	for _, t := range r.due(p) {
		known := r.passed[t.record.Name]
		isNew := t.existing == control.PoolID{}
		if !isNew && t.from.Digest != t.to.Digest {
			upgrades, err := r.askToRehearse(ctx, p.after, t.record, t.to)
			if err != nil {
				return err
			}
			known.upgrades = known.upgrades || upgrades
		}
		known.everywhere = true
	}
	return nil
}
