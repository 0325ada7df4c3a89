package control

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Bounds of the catalog.
const (
	MaxModules = 1000
	MaxPools   = 1000
	// KeptVersions is how many of a module's newest versions stay. Older ones
	// stay only while a pool runs them.
	KeptVersions  = 20
	MaxContainers = 1 << 14
	MaxConfigSize = 256 << 10
	MinTimeout    = wire.Duration(time.Millisecond)
	MaxTimeout    = wire.Duration(10 * time.Minute)
	MinMemory     = wire.Size(64 << 10) // one wasm page
	MaxMemory     = wire.Size(2 << 30)
	// MaxBacklog is kept low because a container reads through its backlog when it gets a new owner.
	MaxBacklog = wire.Size(4 << 30)
)

// Defaults of a pool.
const (
	// DefaultContainers can't be raised later, so it leaves room for more cores.
	DefaultContainers = 16
	DefaultTimeout    = wire.Duration(5 * time.Second)
	// DefaultMemory fits a Go guest that holds a few copies of the largest body.
	DefaultMemory  = wire.Size(64 << 20)
	DefaultBacklog = wire.Size(256 << 20)
)

func (c *Catalog) nextChange() Change {
	next := c.Counters
	next.Revision++
	return Change{Counters: next}
}

func (c *Catalog) moduleChange(name string, m *Module) Change {
	change := c.nextChange()
	change.Modules = map[string]*Module{name: m}
	return change
}

func (c *Catalog) poolChange(name string, p *Pool) Change {
	change := c.nextChange()
	change.Pools = map[string]*Pool{name: p}
	return change
}

// AddVersion plans an upload, which becomes the module's current version.
func (c *Catalog) AddVersion(name string, v Version) (Change, error) {
	old := c.Modules[name]
	if old == nil {
		if len(c.Modules) >= MaxModules {
			return Change{}, wire.Errorf(wire.TooLarge, "there are %d modules, which is the limit; delete one first", MaxModules)
		}
		v.Number = 1
		return c.moduleChange(name, &Module{Name: name, Current: 1, Versions: []Version{v}}), nil
	}
	v.Number, v.Replaced = old.Versions[len(old.Versions)-1].Number+1, old.Current
	needed := map[int]bool{old.Current: true}
	for _, user := range c.Users(name) {
		for _, code := range []Code{c.CodeOf(c.Pools[user]), c.PlacerOf(c.Pools[user])} {
			needed[code.Version] = needed[code.Version] || code.Module == name
		}
	}
	versions := slices.DeleteFunc(append(slices.Clone(old.Versions), v), func(kept Version) bool {
		return kept.Number <= v.Number-KeptVersions && !needed[kept.Number]
	})
	return c.moduleChange(name, &Module{Name: name, Current: v.Number, Versions: versions}), nil
}

// RollbackTarget gives the version that a rollback would leave current, or 0 if there is none to go back to.
func (m *Module) RollbackTarget() int {
	if _, running := m.Staged(); running {
		return m.Current
	}
	current, _ := m.Version(m.Current)
	if _, kept := m.Version(current.Replaced); !kept {
		return 0
	}
	return current.Replaced
}

// Rollback plans a return to the version that the current one replaced.
func (c *Catalog) Rollback(name string) (Change, error) {
	m, err := c.Module(name)
	if err != nil {
		return Change{}, err
	}
	if _, running := m.Staged(); running {
		return c.EndRollout(name, 0, wire.RolloutRolledBack, "by hand")
	}
	target := m.RollbackTarget()
	if target == 0 {
		return Change{}, wire.Errorf(wire.Conflict, "module %s is at version %d and has no earlier version to go back to", name, m.Current)
	}
	return c.moduleChange(name, &Module{Name: name, Current: target, Versions: m.Versions}), nil
}

// DeleteModule plans the removal of a module that no pool uses.
func (c *Catalog) DeleteModule(name string) (Change, error) {
	if _, err := c.Module(name); err != nil {
		return Change{}, err
	}
	if users := c.Users(name); len(users) > 0 {
		return Change{}, wire.Errorf(wire.Conflict, "module %s is in use; first delete or change these pools: %s", name, strings.Join(users, ", "))
	}
	return c.moduleChange(name, nil), nil
}

// PutPool plans a new pool, spread over the live nodes and the data groups;
// or a new spec for a pool that exists.
func (c *Catalog) PutPool(name string, spec wire.PoolSpec) (Change, error) {
	old := c.Pools[name]
	if old != nil {
		spec.Containers = cmp.Or(spec.Containers, old.Spec.Containers)
		spec = spec.KeepingArgsRefused(old.Spec)
	}
	spec.Containers = cmp.Or(spec.Containers, DefaultContainers)
	spec.Limits.Timeout = cmp.Or(spec.Limits.Timeout, DefaultTimeout)
	spec.Limits.Memory = cmp.Or(spec.Limits.Memory, DefaultMemory)
	if err := cmp.Or(wire.CheckName("pool", name), checkSpec(spec)); err != nil {
		return Change{}, err
	}
	spec.Retry = c.storedRetry(spec.Retry, old)
	if c.Protocol() == 1 && (spec.Retry != wire.Retry{} || spec.Limits.Storage != 0 || spec.Limits.Backlog != 0) {
		return Change{}, wire.Errorf(wire.Conflict, "retry, limits.storage and limits.backlog can't be set until every node of the cluster is upgraded")
	}
	if _, err := c.Resolve(spec.Module); err != nil {
		return Change{}, err
	}
	if _, err := c.resolvePlacer(spec); err != nil {
		return Change{}, err
	}
	if old != nil {
		if spec.Containers != old.Spec.Containers {
			return Change{}, wire.Errorf(wire.Conflict, "pool %s has %d containers, and that can't change to %d because keys would lose their state; make a new pool instead",
				name, old.Spec.Containers, spec.Containers)
		}
		return c.poolChange(name, &Pool{Name: name, ID: old.ID, Spec: spec, Containers: old.Containers, Joined: old.Joined}), nil
	}
	if len(c.UserPools()) >= MaxPools {
		return Change{}, wire.Errorf(wire.TooLarge, "there are %d pools, which is the limit; delete one first", MaxPools)
	}
	addresses, spread, err := c.place(int(c.LastPool), spec.Containers)
	if err != nil {
		return Change{}, err
	}
	p := &Pool{Joined: c.Joined(), Spread: spread, Name: name, ID: PoolID{Major: c.LastPool + 1}, Spec: spec, Containers: addresses}
	change := c.poolChange(name, p)
	change.LastPool = p.ID.Major
	return change, nil
}

// storedRetry gives a policy as the catalog keeps it. A pool of data format 1 has none, which means six attempts.
// It stays so until a spec names another policy, so that applying its file again changes nothing.
func (c *Catalog) storedRetry(asked wire.Retry, old *Pool) wire.Retry {
	hasNone := c.Protocol() == 1 || old != nil && old.Spec.Retry == wire.Retry{}
	if hasNone && (asked == wire.Retry{} || asked.WithDefaults() == wire.SixAttempts) {
		return wire.Retry{}
	}
	return asked.WithDefaults()
}

func checkSpec(spec wire.PoolSpec) error {
	configSize := 0
	for key, value := range spec.Config {
		configSize += len(key) + len(value)
	}
	switch limits := spec.Limits; {
	case spec.Module == "":
		return wire.Errorf(wire.Invalid, `a pool needs a module, as in {"module": "counter"}`)
	case spec.Containers < 1 || spec.Containers > MaxContainers:
		return wire.Errorf(wire.Invalid, "containers is %d; it must be from 1 to %d", spec.Containers, MaxContainers)
	case limits.Timeout < MinTimeout || limits.Timeout > MaxTimeout:
		return wire.Errorf(wire.Invalid, "limits.timeout is %s; it must be from %s to %s", limits.Timeout, MinTimeout, MaxTimeout)
	case limits.Memory < MinMemory || limits.Memory > MaxMemory:
		return wire.Errorf(wire.Invalid, "limits.memory is %s; it must be from %s to %s", limits.Memory, MinMemory, MaxMemory)
	case limits.Storage < 0:
		return wire.Errorf(wire.Invalid, "limits.storage is %s; it can't be negative", limits.Storage)
	case limits.Backlog < 0 || limits.Backlog > MaxBacklog:
		return wire.Errorf(wire.Invalid, "limits.backlog is %s; the limit is %s", limits.Backlog, MaxBacklog)
	case configSize > MaxConfigSize:
		return wire.Errorf(wire.TooLarge, "config holds %d bytes; the limit is %s", configSize, wire.Size(MaxConfigSize))
	}
	if err := spec.Retry.WithDefaults().Check(); err != nil {
		return err
	}
	return wire.CheckSkills(spec.Skills)
}

// DeletePool plans the removal of a pool, and lists its state for erasing.
func (c *Catalog) DeletePool(name string) (Change, error) {
	p, err := c.Pool(name)
	if err == nil && IsSystem(name) {
		err = wire.Errorf(wire.Denied, "pool %s is one of the node's own services, and can't be deleted", name)
	}
	if err != nil {
		return Change{}, err
	}
	change := c.poolChange(name, nil)
	change.Erasing = append(slices.Clone(c.Erasing), p.ID)
	if c.Protocol() > 1 {
		change.ErasingNames = map[string]string{p.ID.String(): name}
		maps.Copy(change.ErasingNames, c.ErasingNames)
	}
	return change, nil
}

// Erased plans the note that a deleted pool's state is gone.
func (c *Catalog) Erased(id PoolID) Change {
	change := c.nextChange()
	change.Erasing = slices.DeleteFunc(slices.Clone(c.Erasing), func(other PoolID) bool { return other == id })
	change.ErasingNames = maps.Clone(c.ErasingNames)
	delete(change.ErasingNames, id.String())
	return change
}
