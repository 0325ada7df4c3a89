package control

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
)

var wideScope = flag.Bool("wide", false, "explore larger scopes of the groups' life cycle, which takes half a minute")

// unsafe names an invariant of the life cycle that a world breaks, or gives "".
func (w world) unsafe() string {
	if w.broken != "" {
		return w.broken
	}
	h := w.group()
	if w.dataIn != 0 && (w.dataIn != 1+h.Founding || h.State() != InUse) {
		return "a group with data is founded again"
	}
	if p := w.catalog.Pools["p"]; p != nil && !slices.Contains(h.Want, p.Containers[0].Node) {
		return "a container's owner has left its group"
	}
	if h.State() == Founding {
		return ""
	}
	for _, id := range w.logs[h.Founding].Voters {
		if !h.Involves(id) || w.catalog.Member(id).Removed {
			return "a voter is not on record, so it would be wiped or removed"
		}
	}
	for _, id := range h.Voters {
		if w.entered[id] != h.Founding {
			return "the catalog has the members of another founding"
		}
	}
	return ""
}

// stalled says what is left undone in a world in which the live nodes do nothing more, or gives "".
func (w world) stalled() string {
	c, h := w.catalog, w.group()
	voters := w.logs[h.Founding].Voters
	if w.unnumbered || len(c.Open()) == 0 || h.State() == InUse && !c.Quorate(Holders{Voters: voters}) {
		return "" // it waits for nodes to come back, as it must
	}
	dead := func(id uint64) bool { return c.Member(id).Dead && !c.Member(id).Removing }
	if slices.ContainsFunc(h.Want, dead) && !slices.ContainsFunc(c.Open(), func(m *Member) bool { return !h.Holds(m.ID) }) {
		return "" // no node could take the place of a dead one, so the group keeps that and waits
	}
	if !h.Settled() || !slices.Equal(h.Voters, voters) {
		return "the group does not settle"
	}
	if count(voters, func(id uint64) bool { return c.Member(id).Open() }) < min(modelReplicas, len(c.Open())) {
		return "the group is not repaired"
	}
	if slices.ContainsFunc(c.Present(), func(m *Member) bool { return m.Removing }) {
		return "a removal does not end"
	}
	return ""
}

// explore visits every world that can be reached, breadth first. It gives their
// number, and the first fault with the shortest way there.
func explore(start world) (worlds int, fault string) {
	type path struct {
		before *path
		step   string
	}
	type visit struct {
		world
		number int
	}
	describe := func(fault string, p *path) string {
		var names []string
		for ; p != nil; p = p.before {
			names = append(names, p.step)
		}
		slices.Reverse(names)
		return fault + ", after:\n" + strings.Join(names, "\n")
	}
	// Each world has a number. fairNext has the world to which its first fair step leads, or -1.
	numbers, fairNext, paths := map[string]int{start.key(): 0}, []int{-1}, []*path{nil}
	for level := []visit{{start, 0}}; len(level) > 0; {
		var nextLevel []visit
		for _, from := range level {
			for _, s := range from.steps() {
				if fault := s.next.unsafe(); fault != "" {
					return len(numbers), describe(fault, &path{paths[from.number], s.name})
				}
				key := s.next.key()
				number, seen := numbers[key]
				if !seen {
					number = len(numbers)
					numbers[key] = number
					fairNext, paths = append(fairNext, -1), append(paths, &path{paths[from.number], s.name})
					nextLevel = append(nextLevel, visit{s.next, number})
				}
				if s.fair && number != from.number && fairNext[from.number] < 0 {
					fairNext[from.number] = number
				}
			}
			if fairNext[from.number] < 0 && from.stalled() != "" {
				return len(numbers), describe(from.stalled(), paths[from.number])
			}
		}
		level = nextLevel
	}
	if number := findCycle(fairNext); number >= 0 {
		return len(numbers), describe("the live nodes go round in circles", paths[number])
	}
	return len(numbers), ""
}

// findCycle gives a position from which following next leads back there, or -1.
func findCycle(next []int) int {
	visitedFrom := make([]int, len(next))
	for start := range next {
		at := start
		for ; at >= 0 && visitedFrom[at] == 0; at = next[at] {
			visitedFrom[at] = start + 1
		}
		if at >= 0 && visitedFrom[at] == start+1 {
			return at
		}
	}
	return -1
}

func TestNoInterleavingBreaksTheLifeCycle(t *testing.T) {
	scopes := []scope{
		{nodes: 3, deaths: 1, removals: 1},
		{nodes: 3, deaths: 1, lags: 1},
		{nodes: 3, deaths: 1, delays: 1},
		{nodes: 3, removals: 1, lags: 1, delays: 1},
		{nodes: 3, deaths: 2},
		{nodes: 4, deaths: 1, removals: 1},
	}
	if *wideScope {
		scopes = []scope{
			{nodes: 3, deaths: 1, removals: 1, lags: 1},
			{nodes: 3, deaths: 1, removals: 1, delays: 1},
			{nodes: 3, deaths: 2, removals: 1},
		}
	}
	for _, s := range scopes {
		t.Run(fmt.Sprintf("%+v", s), func(t *testing.T) {
			worlds, fault := explore(newWorld(design{}, s))
			t.Logf("%d states", worlds)
			if fault != "" {
				t.Error(fault)
			}
		})
	}
}

func TestTheExplorationFindsTheFaultsOfWeakerDesigns(t *testing.T) {
	for want, weaker := range map[string]design{
		"two nodes found one group": {unnumbered: true},
		"a voter is not on record":  {freeChanges: true},
	} {
		_, fault := explore(newWorld(weaker, scope{nodes: 3, deaths: 1, removals: 1}))
		t.Log(fault)
		if !strings.HasPrefix(fault, want) {
			t.Errorf("%+v should lead to: %s", weaker, want)
		}
	}
}
