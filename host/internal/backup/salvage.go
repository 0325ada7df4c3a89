package backup

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
)

// Survivor is the store of a stopped node.
type Survivor struct {
	store.Store
	Node uint64
	// Founded counts the groups that the node founded with its cluster.
	Founded int
}

// Loss is what a salvage could not vouch for in one group.
type Loss struct {
	Group int `json:"group"`
	// Gone says that no survivor has a copy. Otherwise too few of its voters
	// survive to be sure that the copy has its last writes.
	Gone bool `json:"gone"`
	// Containers lists those in it as POOL/NUMBER. For group 0 it is modules, pools and tokens that are in doubt.
	Containers []string `json:"containers"`
}

// best gives the fullest copy of a group, with the machine that was loaded from it.
func best(survivors []Survivor, group int, machine func() replica.Machine) (kept replica.Remains, loaded replica.Machine, holders []uint64, err error) {
	for _, s := range survivors {
		m := machine()
		next, err := replica.Salvage(s, s.Node, uint32(group), m, group < s.Founded)
		if err != nil {
			return kept, nil, nil, fmt.Errorf("group %d of node %d: %w", group, s.Node, err)
		}
		if next.Index > 0 {
			holders = append(holders, s.Node)
		}
		if kept.State == nil || cmp.Or(cmp.Compare(next.Founding, kept.Founding), cmp.Compare(next.Term, kept.Term), cmp.Compare(next.Index, kept.Index)) > 0 {
			kept, next, loaded = next, kept, m
		}
		if next.State != nil {
			next.State.Close()
		}
	}
	return kept, loaded, holders, nil
}

// Salvage writes a backup of the most that some stopped nodes hold between them.
func Salvage(survivors []Survivor, to io.Writer) (losses []Loss, err error) {
	first, machine, _, err := best(survivors, 0, func() replica.Machine { return &control.Machine{} })
	if err != nil {
		return nil, err
	}
	first.State.Close()
	catalog := machine.(*control.Machine).Catalog()
	if len(catalog.Layout.Groups) == 0 {
		return nil, errors.New("none of these nodes has the cluster's catalog")
	}
	w, err := newWriter(to, catalog.Layout)
	for group := 0; group < len(catalog.Layout.Groups) && err == nil; group++ {
		var remains replica.Remains
		var holders []uint64
		if remains, _, holders, err = best(survivors, group, func() replica.Machine {
			return []replica.Machine{&control.Machine{}, pool.Machine{}}[min(group, 1)]
		}); err != nil {
			return nil, err
		}
		err = w.group(group, func(from []byte) (page, error) { return readPage(remains.State, from) })
		remains.State.Close()
		// Whatever was acknowledged is on a majority of the voters, so any half of them has it.
		voters := catalog.Layout.Groups[group].Voters
		left := len(slices.DeleteFunc(holders, func(id uint64) bool { return !slices.Contains(voters, id) }))
		if 2*left < len(voters) && catalog.Layout.Groups[group].State() == control.InUse {
			losses = append(losses, Loss{group, remains.Index == 0, containersIn(catalog, group)})
		}
	}
	if err != nil {
		return nil, err
	}
	return losses, w.close()
}

func containersIn(catalog *control.Catalog, group int) (names []string) {
	for name, p := range catalog.Pools {
		for number, at := range p.Containers {
			if int(at.Group) == group {
				names = append(names, fmt.Sprintf("%s/%d", name, number))
			}
		}
	}
	slices.Sort(names)
	return names
}
