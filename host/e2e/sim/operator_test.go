package sim

import (
	"context"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// maxDataGroups keeps a seed quick, since each group has heartbeats to simulate.
const maxDataGroups = 5

// orders is what operators do to a cluster and its machines, in the midst of the faults.
var orders = []fault{
	{"joins", 3, func(s *storm, _ *machine) bool { return s.addMachine() }},
	{"removals", 1, func(s *storm, m *machine) bool { return s.remove(m, func() {}) }},
	{"removals of paused nodes", 1, func(s *storm, m *machine) bool { return s.remove(m, func() { s.pause(m) }) }},
	{"removals of dead nodes", 1, (*storm).removeDead},
	{"wiped disks", 2, (*storm).wipe},
	{"added groups", 3, (*storm).addGroups},
	{"changed addresses", 1, always(func(s *storm, m *machine) { s.readdress(map[*machine]int32{m: s.newHost()}) })},
	{"swapped addresses", 1, always(func(s *storm, m *machine) {
		other := s.machines[s.dice.IntN(s.size)]
		s.readdress(map[*machine]int32{m: other.host.Load(), other: m.host.Load()})
	})},
	{"addresses reused by new nodes", 1, func(s *storm, m *machine) bool {
		if s.size == maxMachines {
			return false
		}
		s.readdress(map[*machine]int32{s.machines[s.size]: m.host.Load(), m: s.newHost()})
		return s.addMachine()
	}},
	// Each machine starts again after a pause of its own, so they come back in any order.
	{"whole-cluster restarts", 1, always(func(s *storm, _ *machine) {
		for _, m := range s.machines[:s.size] {
			r := m.run.Load()
			s.machinesOn.Go(func() { _ = r.node.Close() })
		}
	})},
	{"whole-cluster moves", 1, always(func(s *storm, _ *machine) {
		hosts := map[*machine]int32{}
		for _, m := range s.machines[:s.size] {
			hosts[m] = s.newHost()
		}
		s.readdress(hosts)
	})},
	{"backups", 2, always((*storm).takeBackup)},
	{"drains", 1, command(func(ctx context.Context, via *client.Client, node uint64, _ int) error {
		err := via.Drain(ctx, node)
		time.Sleep(3 * time.Second)
		_ = via.Undrain(ctx, node)
		return err
	})},
	{"rebalances", 1, command(func(ctx context.Context, via *client.Client, _ uint64, _ int) error { return via.Rebalance(ctx) })},
	{"migrations", 8, command(func(ctx context.Context, via *client.Client, node uint64, n int) error {
		_, err := via.Migrate(ctx, []string{"tally", "marker", "sender", "sink"}[n%4], n/4%containers, node)
		return err
	})},
	{"retries of dead letters", 3, command(func(ctx context.Context, via *client.Client, _ uint64, _ int) error {
		_, err := via.RetryAllDeadLetters(ctx, "sink")
		return err
	})},
	{"module swaps", 3, command(func(ctx context.Context, via *client.Client, _ uint64, n int) error {
		name := []string{"tally", "marker", "postman"}[n%3]
		_, err := via.PutModule(ctx, name, testkit.Variant(modules[name], strconv.Itoa(n)))
		return err
	})},
}

// command is an operator's request, which may well fail.
func command(ask func(ctx context.Context, via *client.Client, node uint64, n int) error) func(*storm, *machine) bool {
	return always(func(s *storm, via *machine) {
		node, n := uint64(1+s.dice.IntN(s.size)), s.dice.IntN(1000)
		s.try(func(ctx context.Context) error { return ask(ctx, via.direct, node, n) })
	})
}

// try makes a request once, beside the storm.
func (s *storm) try(ask func(context.Context) error) {
	s.commands.Go(func() {
		ctx, cancel := context.WithTimeout(s.alive, 20*time.Second)
		defer cancel()
		s.note("a command gave %v", ask(ctx))
	})
}

// insist makes a request of one machine after another, until one takes it.
func (s *storm) insist(what string, ask func(context.Context, *client.Client) error) {
	s.commands.Go(func() {
		var err error
		for turn, deadline := 0, time.Now().Add(stormTime+recoveryTime); time.Now().Before(deadline); turn++ {
			ctx, cancel := context.WithTimeout(s.alive, 10*time.Second)
			err = ask(ctx, s.machines[turn%maxMachines].direct)
			cancel()
			if err == nil {
				return
			}
			time.Sleep(300 * time.Millisecond)
		}
		s.t.Errorf("no progress: %s: %v", what, err)
	})
}

func (s *storm) pause(m *machine) { s.change(func(w *weather) { w.paused[m.index] = true }) }

func (s *storm) addMachine() bool {
	if s.size == maxMachines {
		return false
	}
	s.machines[s.size].switchOn()
	s.size++
	return true
}

// depart gives the id of a machine's node, if the cluster can spare it now. At least
// three nodes stay, since one that is removed need not hand over its streams.
func (s *storm) depart(m *machine, machinesNeeded int) (node uint64, may bool) {
	node = m.run.Load().nodeID()
	if s.departed || s.size < machinesNeeded || node == 0 {
		return 0, false
	}
	s.departed = true
	return node, true
}

// remove has a machine's node removed, after something else has happened to it.
func (s *storm) remove(m *machine, before func()) bool {
	node, may := s.depart(m, 4)
	if may {
		before()
		via := s.machines[(m.index+1)%s.size]
		s.try(func(ctx context.Context) error { return via.direct.RemoveNode(ctx, node) })
	}
	return may
}

// removeDead switches a machine off for good.
func (s *storm) removeDead(m *machine) bool { return s.loseNode(m, 4, &m.retired) }

// wipe has a machine come back with an empty disk, at its address and with its settings.
func (s *storm) wipe(m *machine) bool { return s.loseNode(m, 3, &m.wipeDue) }

// loseNode cuts a machine's power and removes its node. It sets fate first, which decides how the machine comes back.
func (s *storm) loseNode(m *machine, machinesNeeded int, fate *atomic.Bool) bool {
	node, may := s.depart(m, machinesNeeded)
	if may {
		fate.Store(true)
		m.run.Load().losePower()
		s.removeGone(node)
	}
	return may
}

// removeGone removes a node that will never return. A group of two needs to be told that.
func (s *storm) removeGone(node uint64) {
	declare := s.replicas == 2 || s.dice.IntN(2) == 0
	s.insist("the removal of a node that is gone", func(ctx context.Context, via *client.Client) error {
		if declare {
			return via.RemoveLostNode(ctx, node)
		}
		return via.RemoveNode(ctx, node)
	})
}

// addGroups has a machine hang just after it has founded one of the new groups, and at times removes its node.
func (s *storm) addGroups(m *machine) bool {
	if s.dataGroups == maxDataGroups {
		return false
	}
	s.dataGroups = min(s.dataGroups+2+s.dice.IntN(2), maxDataGroups)
	count, delay := s.dataGroups, time.Duration(s.dice.IntN(3)*s.dice.IntN(8))*time.Millisecond
	via := s.machines[(m.index+1)%s.size]
	s.try(func(ctx context.Context) error { return via.direct.SetDataGroups(ctx, count) })
	select {
	case <-m.elected:
	case <-time.After(time.Second):
	}
	time.Sleep(delay)
	switch s.dice.IntN(4) {
	case 0:
	case 1:
		s.remove(m, func() { s.pause(m) })
	default:
		s.pause(m)
	}
	return true
}

func (s *storm) newHost() int32 {
	s.lastHost++
	return s.lastHost
}

// readdress stops some machines, which then start at other addresses.
func (s *storm) readdress(hosts map[*machine]int32) {
	s.addressesMu.Lock()
	defer s.addressesMu.Unlock()
	for m, host := range hosts {
		m.host.Store(host)
		if r := m.run.Load(); r != nil {
			r.kill()
		}
	}
}

// restartStrandedJoiners gives the current list of addresses to each new node whose own list names no member any more.
// Such a node has no way to find the cluster, so an operator has to do this.
func (w *world) restartStrandedJoiners() {
	for _, m := range w.members() {
		r := m.run.Load()
		if r == nil || r.nodeID() != 0 || slices.Equal(r.join, m.config().Join) {
			continue
		}
		knowsAMember := slices.ContainsFunc(w.members(), func(other *machine) bool {
			theirs := other.run.Load()
			return theirs != nil && theirs.nodeID() != 0 && slices.Contains(r.join, other.peerAddress())
		})
		if !knowsAMember {
			r.kill()
		}
	}
}
