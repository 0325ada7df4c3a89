package control

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// settleGroup does what the group's leader and its former holders would.
func (b *bench) settleGroup(group int) {
	c := b.Catalog()
	h := c.Layout.Groups[group]
	reached := slices.DeleteFunc(slices.Clone(h.Want), func(id uint64) bool { return c.Member(id).Dead && !slices.Contains(h.Voters, id) })
	_, _ = b.applyEdit(b.state.Changes, Edit{Kind: Observed, Group: group, Seen: Holders{Voters: reached, Index: h.Index + 1}})
	for _, id := range h.Had {
		if !c.Member(id).Dead {
			_, _ = b.applyEdit(b.state.Changes, Edit{Kind: Wiped, Group: group, Node: id})
		}
	}
}

func (b *bench) settleGroups() {
	for group := range b.Catalog().Layout.Groups {
		b.settleGroup(group)
	}
}

// converge takes the planner's steps, with the groups lagging at random, until it has none.
func (b *bench) converge(t *testing.T, lag func() bool) {
	outlook := Outlook{Calm: true, Lost: func(id uint64) bool { return b.Catalog().Member(id).Dead }, Stuck: func(Move) bool { return false }}
	for steps, idle := 0, 0; idle < 3; steps++ {
		step, found := b.Catalog().NextStep(outlook)
		var result any
		switch idle++; {
		case steps > 3000:
			t.Fatalf("it goes on with %+v in %+v", step, b.Catalog().Layout)
		case !found:
			b.settleGroups()
			continue
		case step.Remove != 0:
			result = b.report(Removed, *b.Catalog().Member(step.Remove))
		case step.Move.To != 0:
			result, _ = b.applyMoves(b.state.Changes, []Move{step.Move})
		default:
			result, _ = b.applyEdit(b.state.Changes, step.Edit)
		}
		if _, refused := result.(error); refused || result == 0 {
			t.Fatalf("%+v was refused: %v", step, result)
		}
		for s := range b.Catalog().ownership() {
			if !b.Catalog().Layout.Groups[s.group].Holds(s.node) {
				t.Fatalf("after %+v, node %d owns containers of group %d without it", step, s.node, s.group)
			}
		}
		for group := range b.Catalog().Layout.Groups {
			if idle = 0; !lag() {
				b.settleGroup(group)
			}
		}
	}
}

func (b *bench) recover(dead uint64) {
	for name, p := range b.Catalog().Pools {
		for number, at := range p.Containers {
			if at.Node == dead {
				move := Move{Pool: name, PoolID: p.ID, Container: number, Epoch: at.Epoch, To: b.Catalog().HolderOf(at.Group, 0), Recovery: true}
				_, _ = b.applyMoves(b.state.Changes, []Move{move})
			}
		}
	}
}

func TestThePlannerReachesAnEvenLayoutFromAnywhere(t *testing.T) {
	random := testkit.Random(t)
	for round := range 40 {
		b, zones := newBench(t, 3), 1+round%4
		for i := range 3 {
			change, err := b.Catalog().PutPool(fmt.Sprint("p", i), wire.PoolSpec{Module: "m", Containers: 1 + random.IntN(40)})
			testkit.Check(t, err)
			_, _ = b.applyChange(b.state, change)
		}
		for range 10 {
			c := b.Catalog()
			m := c.Open()[random.IntN(len(c.Open()))]
			switch action := random.IntN(8); {
			case action < 4 || len(c.Open()) < 4:
				for range 1 + random.IntN(3) {
					key := []byte{byte(len(b.Catalog().Members) + 1)}
					b.report(Started, Member{Key: key, Labels: map[string]string{"zone": fmt.Sprint(int(key[0]) % zones)}})
					b.settleGroups()
					b.report(Ready, Member{Key: key})
				}
			case action == 4:
				b.report(Died, *m)
				b.recover(m.ID)
			case action == 5:
				b.report([]Event{Drain, Remove}[random.IntN(2)], *m)
			case action == 6:
				_, _ = b.applyEdit(b.state.Changes, Edit{Kind: Grow, Count: len(c.Layout.Groups) + 1})
			default:
				p := c.Pools["p"]
				_, _ = b.applyEdit(b.state.Changes, Edit{Kind: Wish, Wish: Move{Pool: "p", PoolID: p.ID, Epoch: p.Containers[0].Epoch, To: m.ID}})
				if b.converge(t, func() bool { return false }); b.Catalog().Pools["p"].Containers[0].Node != m.ID {
					t.Fatal("a wish was not granted")
				}
			}
			b.converge(t, func() bool { return random.IntN(3) > 0 })
		}
		_, _ = b.applyEdit(b.state.Changes, Edit{Kind: Respread, Count: SpreadNow})
		b.converge(t, func() bool { return random.IntN(3) > 0 })
		checkLayout(t, b.Catalog())
	}
}

func checkLayout(t *testing.T, c *Catalog) {
	replicas, zones := map[uint64]int{}, map[string]bool{}
	for _, m := range c.Open() {
		replicas[m.ID], zones[m.Labels["zone"]] = 0, true
	}
	for group, h := range c.Layout.Groups {
		open := slices.DeleteFunc(slices.Clone(h.Voters), func(id uint64) bool { return !c.Member(id).Open() })
		size := c.Layout.size(group)
		if len(open) != min(size, len(c.Open())) || len(open) == size && len(h.Voters) != size || (&planner{Catalog: c}).zones(open) != min(size, len(zones)) {
			t.Fatalf("group %d is on %v, with %d open nodes in %d zones", group, h.Voters, len(c.Open()), len(zones))
		}
		for _, id := range open {
			replicas[id] += min(group, 1)
		}
	}
	if counts := slices.Sorted(maps.Values(replicas)); !c.Balanced() || len(zones) == 1 && counts[len(counts)-1]-counts[0] > 1 {
		t.Fatalf("the replicas are %v, in %+v", replicas, c.Layout)
	}
	for _, m := range c.Present() {
		if containers, _ := c.Left(m.ID); m.Removing || !m.Open() && containers > 0 || m.Draining && c.Replaceable(m.ID) {
			t.Fatalf("%+v is left with %d containers", m, containers)
		}
	}
}
