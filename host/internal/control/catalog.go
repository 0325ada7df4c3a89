// Package control is the control group's state machine: the catalog of members,
// modules and pools, with the address of each container, and the modules' bytes.
package control

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/meshhost/meshhost/host/internal/wire"
	"github.com/meshhost/meshhost/internal/signature"
	"github.com/meshhost/meshhost/plugins"
)

// Catalog is the control state at one revision. Nothing in it is ever changed
// in place, so it can be read without a lock.
type Catalog struct {
	Counters
	Modules     map[string]*Module
	Pools       map[string]*Pool
	Members     []*Member // by id, from 1
	Layout      Layout
	Credentials map[string]*Credential // by id

	replaced chan struct{}
}

// Replaced closes when the Machine that gave this catalog has a newer one.
func (c *Catalog) Replaced() <-chan struct{} { return c.replaced }

// Counters is the part of a Catalog that belongs to no module or pool.
type Counters struct {
	// Revision counts the changes to modules and specs. Members and addresses
	// change without it, so that a recovery and an upload don't void each other.
	Revision uint64 `json:"revision"`
	// LastPool is the highest major id given out. Ids are never used again.
	LastPool uint32 `json:"last_pool"`
	// Erasing lists deleted pools whose state may still be in the data groups.
	Erasing []PoolID `json:"erasing,omitempty"`
	// ErasingNames has the names that those had, by id, since the messages that they have sent may still be on their way.
	ErasingNames map[string]string `json:"erasing_names,omitempty"`
	// Trusted, unless empty, lists the keys of which one must have signed a module.
	Trusted []signature.Key `json:"trusted,omitempty"`
}

// Module is a name with its kept versions, oldest first.
type Module struct {
	Name     string        `json:"name"`
	Current  int           `json:"current"`
	Versions []Version     `json:"versions"`
	Rollout  *wire.Rollout `json:"rollout,omitempty"`
}

// Version is one upload.
type Version struct {
	Number   int       `json:"number"`
	Digest   string    `json:"digest"`
	Size     int       `json:"size"`
	Uploaded time.Time `json:"uploaded"`
	// Replaced is the version that was current before, where a rollback leads.
	Replaced int `json:"replaced,omitempty"`
}

// PoolID tells a pool from every other, also from an earlier one of its name.
type PoolID struct {
	Major uint32 `json:"major"`
	Minor uint32 `json:"minor"`
}

func (id PoolID) String() string { return fmt.Sprintf("%d.%d", id.Major, id.Minor) }

// Pool is a spec, with defaults filled in, and an address per container.
type Pool struct {
	Name       string        `json:"name"`
	ID         PoolID        `json:"id"`
	Spec       wire.PoolSpec `json:"spec"`
	Containers []Address     `json:"containers"`
	// Joined is the catalog's count of that name when the pool was made.
	Joined int `json:"joined"`
	// Spread is that count when its containers were last evened out, or SpreadNow.
	Spread int `json:"spread"`
}

// ContainerOf gives the container of a key. It must never change.
func (p *Pool) ContainerOf(key string) int {
	return int(xxhash.Sum64String(key) % uint64(len(p.Containers)))
}

// Address says where a container's state and its owner are.
type Address struct {
	Group uint32 `json:"group"`
	Node  uint64 `json:"node"`
	Epoch uint64 `json:"epoch"`
	// Recovered is the last epoch that began because the owner had died.
	Recovered uint64 `json:"recovered,omitempty"`
}

// Code is a version of a named module: what a pool runs.
type Code struct {
	Module  string `json:"module"`
	Version int    `json:"version"`
	Digest  string `json:"digest"`
}

func (c Code) String() string { return c.Module + "@" + strconv.Itoa(c.Version) }

// Version gives the kept version with that number.
func (m *Module) Version(number int) (Version, bool) {
	i := slices.IndexFunc(m.Versions, func(v Version) bool { return v.Number == number })
	if i < 0 {
		return Version{}, false
	}
	return m.Versions[i], true
}

// Module gives the module with that name, or a not_found error.
func (c *Catalog) Module(name string) (*Module, error) {
	if m := c.Modules[name]; m != nil {
		return m, nil
	}
	return nil, wire.Errorf(wire.NotFound, "there is no module %.80q; load it first", name)
}

// Pool gives the pool with that name, or a not_found error.
func (c *Catalog) Pool(name string) (*Pool, error) {
	if p := c.Pools[name]; p != nil {
		return p, nil
	}
	return nil, NoPool(name)
}

// NoPool is the error for a pool that does not exist.
func NoPool(name string) error { return wire.Errorf(wire.NotFound, "there is no pool %.80q", name) }

// Resolve gives what "name" or "name@version" means at present.
func (c *Catalog) Resolve(reference string) (Code, error) {
	name, pin, pinned := strings.Cut(reference, "@")
	m, err := c.Module(name)
	if err != nil {
		return Code{}, err
	}
	number := m.Current
	if pinned {
		if number, err = strconv.Atoi(pin); err != nil {
			return Code{}, wire.Errorf(wire.Invalid, "module %.80q: what follows @ must be a version number, as in %s@%d", reference, name, m.Current)
		}
	}
	v, ok := m.Version(number)
	if !ok {
		return Code{}, wire.Errorf(wire.NotFound, "module %s has no version %d; its newest is %d", name, number, m.Versions[len(m.Versions)-1].Number)
	}
	return Code{Module: name, Version: number, Digest: v.Digest}, nil
}

// CodeOf gives what a pool of this catalog runs. No change leaves a pool
// without its module.
func (c *Catalog) CodeOf(p *Pool) Code {
	code, _ := c.Resolve(p.Spec.Module)
	return code
}

// PlacerOf gives the code whose schedule_recover places a pool's containers.
func (c *Catalog) PlacerOf(p *Pool) Code {
	code, _ := c.resolvePlacer(p.Spec)
	return code
}

// stockDigest marks the Code of a module that ships inside the binary.
const stockDigest = "stock"

// StockSummarizer is the journal's, unless a pool takes its place.
var StockSummarizer = Code{Module: "summarizer", Digest: stockDigest}

// resolvePlacer prefers an uploaded module, so that a new stock name changes no pool.
func (c *Catalog) resolvePlacer(spec wire.PoolSpec) (Code, error) {
	code, err := c.Resolve(cmp.Or(spec.PlacementModule, spec.Module))
	if err == nil || spec.PlacementModule == "" {
		return code, err
	}
	if _, found := plugins.Placement(spec.PlacementModule); found {
		return Code{Module: spec.PlacementModule, Digest: stockDigest}, nil
	}
	return code, fmt.Errorf("placement_module: %w, or name one of %s", err, strings.Join(plugins.PlacementNames(), ", "))
}

// Users gives the sorted names of the pools that use any version of a module.
func (c *Catalog) Users(module string) []string {
	names := []string{}
	for name, p := range c.Pools {
		if c.CodeOf(p).Module == module || c.PlacerOf(p).Module == module {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// Change takes a catalog from one revision to the next. A nil module or pool
// removes that name.
type Change struct {
	Counters
	Modules map[string]*Module `json:"modules,omitempty"`
	Pools   map[string]*Pool   `json:"pools,omitempty"`
}

// With gives the catalog as it would be after the change.
func (c *Catalog) With(change Change) *Catalog {
	return &Catalog{Counters: change.Counters, Members: c.Members, Layout: c.Layout, Credentials: c.Credentials, Modules: patched(c.Modules, change.Modules), Pools: patched(c.Pools, change.Pools)}
}

func patched[T any](old, changes map[string]*T) map[string]*T {
	if len(changes) == 0 {
		return old
	}
	next := make(map[string]*T, len(old)+1)
	maps.Copy(next, old)
	maps.Copy(next, changes)
	maps.DeleteFunc(next, func(_ string, v *T) bool { return v == nil })
	return next
}
