package replica

import (
	"log/slog"
	"math"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/meshhost/meshhost/host/internal/store"
)

// FirstKey is where a Machine's keys start in a group's state.
const FirstKey = "\x01"

// StatePrefix gives where in a new store to put the state that a group is to be founded with.
func StatePrefix(group uint32) string { return groupKey(kindState, group) }

// Remains is a group as a stopped node holds it, with all of its log applied, whether
// or not that was committed. Of two, the one with the greater Founding, then Term, then Index, has more.
type Remains struct {
	Founding    uint64
	Term, Index uint64
	State       store.View
}

// Salvage reads a group from a store, and writes nothing. Index is 0 if the store has no copy.
func Salvage(db store.Store, node uint64, number uint32, machine Machine, founding bool) (Remains, error) {
	g := &Group{set: &Set{config: Config{Store: db, Node: node, Logger: slog.New(slog.DiscardHandler)}}, number: number, machine: machine}
	if err := g.open(founding); err != nil {
		return Remains{}, err
	}
	var entries []*raftpb.Entry
	var err error
	if g.log.last > g.log.applied {
		entries, err = g.log.Entries(g.log.applied+1, g.log.last+1, math.MaxUint64)
	}
	for i := 0; i < len(entries) && err == nil; i++ {
		if entries[i].GetType() == raftpb.EntryNormal {
			err = g.applyEntry(entries[i])
		} else {
			g.log.noteApplied(entries[i])
		}
	}
	if err != nil {
		return Remains{}, err
	}
	state, err := g.View()
	return Remains{Founding: g.founding, Term: g.log.appliedTerm, Index: g.log.applied, State: state}, err
}
