package sim

import (
	"context"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// storm deals out faults. Their kinds, times and victims depend on the seed alone.
type storm struct {
	*world
	dice     *rand.Rand
	size     int // the machines that are on
	removed  bool
	commands sync.WaitGroup
}

type fault struct {
	name   string
	weight int
	strike func(s *storm, victim *machine)
}

var faults = []fault{
	{"healings", 8, func(s *storm, _ *machine) { s.heal() }},
	{"one-way partitions", 3, func(s *storm, m *machine) {
		s.change(func(w *weather) {
			out := s.dice.IntN(2) == 0
			for other := range maxMachines {
				w.cut[m.index][other], w.cut[other][m.index] = out, !out
			}
		})
	}},
	{"partitions", 3, func(s *storm, _ *machine) {
		sides := s.dice.Uint()
		s.change(func(w *weather) {
			for i := range maxMachines * maxMachines {
				w.cut[i/maxMachines][i%maxMachines] = sides>>(i/maxMachines)&1 != sides>>(i%maxMachines)&1
			}
		})
	}},
	{"broken paths", 2, func(s *storm, m *machine) { s.change(func(w *weather) { w.cut[m.index][s.dice.IntN(s.size)] = true }) }},
	{"bad networks", 4, func(s *storm, _ *machine) {
		s.change(func(w *weather) {
			w.garbles, w.breaks, w.delay = s.dice.Float64()/5, s.dice.Float64()/200, time.Duration(s.dice.IntN(80))*time.Millisecond
		})
	}},
	{"slow disks", 2, func(s *storm, _ *machine) {
		s.change(func(w *weather) { w.slowness = time.Duration(s.dice.IntN(60)) * time.Millisecond })
	}},
	{"pauses", 3, func(s *storm, m *machine) { s.change(func(w *weather) { w.paused[m.index] = true }) }},
	{"clock jumps", 2, func(s *storm, m *machine) {
		m.skew.Store(int64(time.Duration(s.dice.IntN(40_000)-20_000) * time.Millisecond))
	}},
	{"kills", 2, func(_ *storm, m *machine) { m.run.Load().kill() }},
	{"power losses", 2, func(_ *storm, m *machine) { m.run.Load().losePower() }},
	{"blackouts", 1, func(s *storm, _ *machine) {
		s.blackout.Store(true)
		for _, m := range s.machines[:s.size] {
			m.run.Load().losePower()
		}
		time.Sleep(100 * time.Millisecond)
		s.blackout.Store(false)
	}},
	{"failed syncs", 2, func(_ *storm, m *machine) { m.run.Load().disk.failing.Store(true) }},
	{"graceful stops", 2, func(s *storm, m *machine) {
		r := m.run.Load()
		s.machinesOn.Go(func() { _ = r.node.Close() })
	}},
	{"joins", 3, func(s *storm, _ *machine) {
		if s.size < maxMachines {
			s.machines[s.size].switchOn()
			s.size++
		}
	}},
	{"removals", 2, command(func(ctx context.Context, via *client.Client, node uint64, _ int) error {
		return via.RemoveNode(ctx, node)
	})},
	{"drains", 1, command(func(ctx context.Context, via *client.Client, node uint64, _ int) error {
		err := via.Drain(ctx, node)
		time.Sleep(3 * time.Second)
		_ = via.Undrain(ctx, node)
		return err
	})},
	{"rebalances", 1, command(func(ctx context.Context, via *client.Client, _ uint64, _ int) error { return via.Rebalance(ctx) })},
	{"added groups", 1, command(func(ctx context.Context, via *client.Client, _ uint64, _ int) error { return via.SetDataGroups(ctx, 3) })},
	{"migrations", 8, command(func(ctx context.Context, via *client.Client, node uint64, n int) error {
		_, err := via.Migrate(ctx, []string{"tally", "marker"}[n%2], n/2%containers, node)
		return err
	})},
	{"module swaps", 3, command(func(ctx context.Context, via *client.Client, _ uint64, n int) error {
		name := []string{"tally", "marker"}[n%2]
		_, err := via.PutModule(ctx, name, testkit.Variant(modules[name], strconv.Itoa(n)))
		return err
	})},
}

var modules = map[string][]byte{"tally": wasmtest.Tally(), "marker": wasmtest.Marker()}

func (r *run) losePower() {
	r.silent.Store(true)
	r.kill()
}

// command is an operator's request, which may well fail.
func command(ask func(ctx context.Context, via *client.Client, node uint64, n int) error) func(*storm, *machine) {
	return func(s *storm, via *machine) {
		node, n := uint64(1+s.dice.IntN(s.size)), s.dice.IntN(1000)
		s.commands.Go(func() {
			ctx, cancel := context.WithTimeout(s.alive, 20*time.Second)
			defer cancel()
			s.note("the command for node %d gave %v", node, ask(ctx, via.direct, node, n))
		})
	}
}

func (s *storm) heal() { s.change(func(w *weather) { *w = weather{} }) }

// rage strikes for stormTime. Each seed leaves some kinds out, so that the others get further.
func (s *storm) rage() {
	var deck []fault
	for i, f := range faults {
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
		// At least three nodes stay, since one that is removed need not hand over its streams.
		if left -= pause; f.name != "removals" || s.size > 3 && !s.removed {
			s.removed = s.removed || f.name == "removals"
			s.note("%s: machine %d", f.name, victim.index)
			s.count(f.name)
			f.strike(s, victim)
		}
	}
	s.note("the storm is over")
	s.heal()
	s.commands.Wait()
}
