package control

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// The system pools, which hold the node's own services. Each has one container, and
// is made when it is first used. No user's pool can have such a name.
const (
	TasksPool     = "_tasks"
	PairingPool   = "_pairing"
	SchedulerPool = "_scheduler"
	JournalPool   = "_journal"
	AuditPool     = "_audit"
)

// systemPools gives each its id, 0.1 and on, so the list only ever grows at its end.
var systemPools = []string{TasksPool, PairingPool, SchedulerPool, JournalPool, AuditPool}

// IsSystem reports whether a name is kept for system pools.
func IsSystem(name string) bool { return strings.HasPrefix(name, "_") }

// UserPools gives the sorted names of the pools that users have made.
func (c *Catalog) UserPools() (names []string) {
	for name := range c.Pools {
		if !IsSystem(name) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// EnsureSystem makes a system pool unless it exists.
func (g Group) EnsureSystem(ctx context.Context, name string) error {
	for {
		if err := g.Barrier(ctx); err != nil {
			return err
		}
		c, minor := g.Catalog(), 1+slices.Index(systemPools, name)
		if c.Pools[name] != nil {
			return nil
		}
		addresses, _, err := c.place(minor, 1)
		if err != nil {
			return err
		}
		err = g.Commit(ctx, c.poolChange(name, &Pool{
			Name: name, ID: PoolID{Minor: uint32(minor)}, Joined: c.Joined(), Containers: addresses,
			Spec: wire.PoolSpec{Containers: 1, Limits: wire.Limits{Timeout: DefaultTimeout}},
		}))
		if !errors.Is(err, ErrOvertaken) {
			return err
		}
	}
}
