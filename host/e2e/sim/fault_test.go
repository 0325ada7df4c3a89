package sim

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// storm deals out faults. Their kinds, times and victims depend on the seed alone.
type storm struct {
	*world
	dice     *rand.Rand
	size     int // the machines that are on
	lastHost int32
	// departed is set once a node has been removed or has lost its disk. Only one does, so that a majority's data stays whole.
	departed   bool
	dataGroups int
	commands   sync.WaitGroup
	// backup is the latest that was taken.
	backup atomic.Pointer[takenBackup]
}

type fault struct {
	name   string
	weight int
	// strike reports whether it could.
	strike func(s *storm, victim *machine) bool
}

// always makes the strike of a fault that is possible at any time.
func always(strike func(*storm, *machine)) func(*storm, *machine) bool {
	return func(s *storm, m *machine) bool {
		strike(s, m)
		return true
	}
}

// faults is what happens to machines and the network. What operators do is in orders.
var faults = []fault{
	{"healings", 8, always(func(s *storm, _ *machine) { s.heal() })},
	{"one-way partitions", 3, always(func(s *storm, m *machine) {
		s.change(func(w *weather) {
			out := s.dice.IntN(2) == 0
			for other := range maxMachines {
				w.cut[m.index][other], w.cut[other][m.index] = out, !out
			}
		})
	})},
	{"partitions", 3, always(func(s *storm, _ *machine) {
		sides := s.dice.Uint()
		s.change(func(w *weather) {
			for i := range maxMachines * maxMachines {
				w.cut[i/maxMachines][i%maxMachines] = sides>>(i/maxMachines)&1 != sides>>(i%maxMachines)&1
			}
		})
	})},
	{"broken paths", 2, always(func(s *storm, m *machine) { s.change(func(w *weather) { w.cut[m.index][s.dice.IntN(s.size)] = true }) })},
	{"bad networks", 4, always(func(s *storm, _ *machine) {
		s.change(func(w *weather) {
			w.garbles, w.breaks, w.delay = s.dice.Float64()/5, s.dice.Float64()/200, time.Duration(s.dice.IntN(80))*time.Millisecond
		})
	})},
	{"slow disks", 2, always(func(s *storm, _ *machine) {
		s.change(func(w *weather) { w.slowness = time.Duration(s.dice.IntN(60)) * time.Millisecond })
	})},
	{"stuck disks", 1, always(func(s *storm, m *machine) { s.change(func(w *weather) { w.stuck[m.index] = true }) })},
	{"pauses", 3, always(func(s *storm, m *machine) { s.change(func(w *weather) { w.paused[m.index] = true }) })},
	{"clock jumps", 2, always(func(s *storm, m *machine) {
		m.skew.Store(int64(time.Duration(s.dice.IntN(40_000)-20_000) * time.Millisecond))
	})},
	{"brief clock jumps of hours", 1, always(func(s *storm, m *machine) {
		jump, lasts := time.Duration(s.dice.IntN(200)-100)*time.Hour, time.Duration(1+s.dice.IntN(8))*time.Second
		m.skew.Store(int64(jump))
		s.commands.Go(func() {
			time.Sleep(lasts)
			m.skew.CompareAndSwap(int64(jump), 0)
		})
	})},
	{"kills", 2, always(func(_ *storm, m *machine) { m.run.Load().kill() })},
	{"power losses", 2, always(func(_ *storm, m *machine) { m.run.Load().losePower() })},
	{"blackouts", 2, always(func(s *storm, _ *machine) {
		s.blackout.Store(true)
		for _, m := range s.machines[:s.size] {
			m.run.Load().losePower()
		}
		time.Sleep(100 * time.Millisecond)
		s.blackout.Store(false)
	})},
	{"failed syncs", 2, always(func(_ *storm, m *machine) { m.run.Load().disk.failing.Store(true) })},
	{"graceful stops", 2, always(func(s *storm, m *machine) {
		r := m.run.Load()
		s.machinesOn.Go(func() { _ = r.node.Close() })
	})},
}

var modules = map[string][]byte{"tally": wasmtest.Tally(), "marker": wasmtest.Marker(), "postman": wasmtest.Postman()}

func (r *run) losePower() {
	r.silent.Store(true)
	r.kill()
}

func (s *storm) heal() { s.change(func(w *weather) { *w = weather{} }) }

// rage strikes for stormTime. Each seed leaves some kinds out, so that the others get further.
func (s *storm) rage() {
	var deck []fault
	for i, f := range slices.Concat(faults, orders) {
		if i == 0 || s.dice.IntN(4) > 0 {
			for range f.weight {
				deck = append(deck, f)
			}
		}
	}
	s.faulty.Store(true)
	for left := stormTime; left > 0; {
		pause := time.Duration(50+s.dice.IntN(1500)) * time.Millisecond
		time.Sleep(pause)
		f, victim := deck[s.dice.IntN(len(deck))], s.machines[s.dice.IntN(s.size)]
		left -= pause
		if f.strike(s, victim) {
			s.note("%s: machine %d", f.name, victim.index)
			s.count(f.name)
		}
	}
	s.note("the storm is over")
	s.heal()
	s.commands.Wait()
}
