package registry

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestTheTableAgreesWithAModel(t *testing.T) {
	const second = wire.Duration(time.Second)
	table, random, now := newAgents(Settings{StaleAfter: 90 * second, OfflineAfter: 270 * second, AgentRetention: 100 * second}), testkit.Random(t), time.Now()
	model := map[string]agent{}
	for range 5000 {
		now = now.Add(time.Duration(random.IntN(8)) * time.Second)
		a := agent{heard: now}
		a.ID, a.Capabilities.Skills = fmt.Sprint(random.IntN(40)), distinct([]string{fmt.Sprint(random.IntN(3)), fmt.Sprint(random.IntN(3))})
		_, err := table.edit(a.ID, now, func(*agent) (*agent, error) { return new(a), nil })
		testkit.Check(t, err)
		if model[a.ID] = a; random.IntN(4) == 0 {
			table.scan(now)
			maps.DeleteFunc(model, func(_ string, a agent) bool { return now.Sub(a.heard) > 370*time.Second })
			if listed := table.list(""); len(listed) != len(model) {
				t.Fatalf("%d are listed, not %d", len(listed), len(model))
			}
		}
		skill, able := fmt.Sprint(random.IntN(4)), map[string]bool{}
		for _, a := range table.list("") {
			want, silence := wire.AgentActive, now.Sub(model[a.ID].heard).Seconds()
			if silence > 270 {
				want = wire.AgentOffline
			} else if silence > 90 {
				want = wire.AgentStale
			} else if slices.Contains(a.Capabilities.Skills, skill) {
				able[a.ID] = true
			}
			if got := table.health(a, now); got != want {
				t.Fatalf("after %v s it is %s", silence, got)
			}
		}
		routed := map[string]bool{}
		for range 80 {
			if a := table.route(skill, now); a != nil {
				routed[a.ID] = true
			}
		}
		if !maps.Equal(routed, able) {
			t.Fatalf("routed to %v, not %v", routed, able)
		}
	}
	if table.scan(now.Add(time.Hour)); table.size.Load() != 0 || len(table.bySkill) != 0 {
		t.Errorf("%d bytes and %d skills are left", table.size.Load(), len(table.bySkill))
	}
}

func TestAFullTableRefusesOnlyGrowth(t *testing.T) {
	table, big := newAgents(Settings{}), &agent{}
	big.Hostname = strings.Repeat("h", maxAgentsSize/2)
	for _, c := range [][2]string{{"a", ""}, {"b", "overloaded"}, {"a", ""}} {
		if _, err := table.edit(c[0], time.Now(), func(*agent) (*agent, error) { return new(*big), nil }); string(wire.CodeOf(err)) != c[1] {
			t.Errorf("%s: %v", c[0], err)
		}
	}
}

func TestALateSightingDoesNotUndoARemoval(t *testing.T) {
	now := time.Now()
	gone := &agent{Gone: true, Registered: now, heard: now}
	for name, c := range map[string]struct {
		live  *agent
		stays bool
	}{
		"held up on its way": {&agent{Registered: now, heard: now.Add(time.Second)}, false},
		"registered anew":    {&agent{Registered: now.Add(1), heard: now.Add(1)}, true},
		"heard long after":   {&agent{Registered: now, heard: now.Add(time.Minute)}, true},
	} {
		if c.live.outdates(gone) != c.stays || gone.outdates(c.live) == c.stays {
			t.Errorf("an agent that was %s is judged wrongly", name)
		}
	}
}
