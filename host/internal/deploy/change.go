package deploy

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// replans is how often a change that another overtook is planned again.
const replans = 20

// edit is a planned change, and the module that comes with it, if any.
type edit struct {
	control.Change
	digest string
	wasm   []byte
	// frees marks a deletion, which goes through even on a nearly full disk.
	frees bool
	// repeats names the pools of an edit that has nothing to do. They may still be loading the change that it repeats.
	repeats []string
}

// subject names the module or pool that an edit is about.
func (e edit) subject() string {
	for name := range e.Modules {
		return "module " + name
	}
	for name := range e.Pools {
		return "pool " + name
	}
	return "the catalog"
}

// planner plans a change on a catalog. An edit with no revision says that there is nothing to do.
type planner func(*control.Catalog) (edit, error)

// plan is an edit with the catalogs on either side of it.
type plan struct {
	edit
	before, after *control.Catalog
}

func (p plan) empty() bool { return p.Revision == 0 }

// change plans and carries out a change, and gives the catalog after it.
func (s *Service) change(ctx context.Context, planOn planner) (*control.Catalog, error) {
	r := newRehearser(s)
	defer r.close()
	p, err := s.planAndCommit(ctx, planOn, r)
	// The lock outlasts the upgrade callbacks. Otherwise a second upload could take containers past this version's.
	defer r.unlock()
	if p.empty() && err != nil {
		return nil, err
	}
	if p.empty() {
		if len(p.repeats) > 0 {
			s.Spread(ctx, p.repeats, nil)
		}
		return p.before, nil
	}
	// From here on a caller that hangs up must not leave the change half made.
	ctx = context.WithoutCancel(ctx)
	if wire.CodeOf(err) == wire.OutcomeUnknown {
		return nil, err // the commit may still arrive, and then needs its module
	}
	if err != nil {
		if p.wasm != nil {
			s.dropUnused(ctx, []string{p.digest})
		}
		return nil, err
	}
	s.Spread(ctx, p.reloads(), r.upgrading(p))
	s.dropUnused(ctx, p.formerDigests())
	return p.after, nil
}

// planAndCommit gives the last plan that it tried, also with an error.
func (s *Service) planAndCommit(ctx context.Context, planOn planner, r *rehearser) (plan, error) {
	for try := 1; ; try++ {
		p, err := s.attempt(ctx, planOn, r)
		if !errors.Is(err, control.ErrOvertaken) || try == replans {
			return p, err
		}
		time.Sleep(rand.N(time.Duration(try) * 10 * time.Millisecond))
	}
}

func (s *Service) attempt(ctx context.Context, planOn planner, r *rehearser) (plan, error) {
	p, err := s.makePlan(ctx, planOn)
	if err != nil || p.empty() {
		return p, err
	}
	if len(r.due(p)) > 0 && !r.locked() {
		if err := r.lock(ctx, p.subject()); err != nil {
			return p, err
		}
		p, err = s.updatePlan(ctx, p, planOn)
		if err != nil || p.empty() {
			return p, err
		}
	}
	if err := r.rehearseHere(ctx, p); err != nil {
		return p, err
	}
	if err := s.storeModule(ctx, p.edit); err != nil {
		return p, err
	}
	if err := r.rehearseElsewhere(ctx, p); err != nil {
		return p, err
	}
	return s.commit(ctx, p, planOn, r)
}

func (s *Service) makePlan(ctx context.Context, planOn planner) (plan, error) {
	if err := s.Control.Barrier(ctx); err != nil {
		return plan{}, err
	}
	before := s.Control.Catalog()
	e, err := planOn(before)
	if err != nil || e.Revision == 0 {
		return plan{edit: edit{repeats: e.repeats}, before: before}, err
	}
	if err := s.Control.Writable(); err != nil && !e.frees {
		return plan{}, err
	}
	after := before.With(e.Change)
	if err := s.admitChange(before, after, e); err != nil {
		return plan{}, err
	}
	return plan{e, before, after}, nil
}

// updatePlan plans again if another change has come first. With an error it gives the old plan.
func (s *Service) updatePlan(ctx context.Context, old plan, planOn planner) (plan, error) {
	if s.Control.Catalog().Revision == old.before.Revision {
		return old, nil
	}
	p, err := s.makePlan(ctx, planOn)
	if err != nil {
		return old, err
	}
	return p, nil
}

func (s *Service) storeModule(ctx context.Context, e edit) error {
	if e.wasm == nil {
		return nil
	}
	err := s.Control.PutBlob(context.WithoutCancel(ctx), e.digest, e.wasm)
	if wire.CodeOf(err) == wire.OutcomeUnknown {
		return wire.Errorf(wire.Unavailable, "the module was not stored: %v", err)
	}
	return err
}

// commit brings a rehearsed plan up to date and commits it. Changes to other modules and pools don't void
// its rehearsals, so it gets through however many there are.
func (s *Service) commit(ctx context.Context, p plan, planOn planner, r *rehearser) (plan, error) {
	subject := p.subject()
	if err := s.committing.Take(ctx, subject, 1); err != nil {
		return p, wire.Errorf(wire.Unavailable, "gave up waiting for other changes to commit: %v", err)
	}
	defer s.committing.Release(subject, 1)
	p, err := s.updatePlan(ctx, p, planOn)
	if err != nil || p.empty() {
		return p, err
	}
	if len(r.due(p)) > 0 {
		return p, control.ErrOvertaken
	}
	return p, s.Control.Commit(context.WithoutCancel(ctx), p.Change)
}

// reloads names the pools that have another spec or other code after the change.
func (p plan) reloads() (names []string) {
	for _, name := range slices.Sorted(maps.Keys(p.after.Pools)) {
		record := p.after.Pools[name]
		if p.before.Pools[name] != record || p.before.ProgramOf(record) != p.after.ProgramOf(record) {
			names = append(names, name)
		}
	}
	return names
}

// formerDigests gives the versions that the changed modules had, some of which may now be unused.
func (p plan) formerDigests() (digests []string) {
	for name := range p.Modules {
		if old := p.before.Modules[name]; old != nil {
			for _, v := range old.Versions {
				digests = append(digests, v.Digest)
			}
		}
	}
	return digests
}
