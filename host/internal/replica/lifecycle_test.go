package replica

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func (l *lossy) propose(id uint64, command string) {
	l.t.Helper()
	_, err := l.set(id).Group(0).Propose(l.t.Context(), []byte(command))
	testkit.Check(l.t, err)
}

func (l *lossy) steerTo(voters ...uint64) {
	for id := uint64(1); id <= 3; id++ {
		l.set(id).Steer(&Course{Groups: []Wanted{{Voters: voters}}})
	}
	testkit.Eventually(l.t, "the voters change", func() bool { return slices.Equal(l.set(voters[0]).Group(0).Voters(), voters) })
}

func TestFoundingsDoNotMix(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLossy(t)
		l.agree()
		l.propose(1, "old")
		// Nodes 2 and 3 found the group again, one after the other, while node 1 knows of neither.
		testkit.Check(t, l.set(2).Group(0).Enter(1, true))
		testkit.Check(t, l.set(3).Group(0).Enter(2, true))
		l.propose(2, "abandoned")
		l.propose(3, "new")
		time.Sleep(time.Minute)
		for id, own := range map[uint64]string{1: "old", 2: "abandoned", 3: "new"} {
			var keys []string
			testkit.Check(t, l.set(id).Group(0).Scan(FirstKey, "", func(item store.Item) bool { keys = append(keys, item.Key); return true }))
			if !slices.Equal(keys, []string{own}) {
				t.Errorf("node %d has %q", id, keys)
			}
		}

		testkit.Check(t, l.set(1).Group(0).Enter(2, false))
		testkit.Check(t, l.set(2).Group(0).Enter(2, false))
		l.restart(3)
		// Orders from an outdated catalog change nothing.
		testkit.Check(t, l.set(3).Group(0).Enter(2, true))
		testkit.Check(t, l.set(2).Group(0).Enter(1, true))
		if state := l.agree(); len(state) != 1 || state["new"] != "1" {
			t.Errorf("the group has %v", state)
		}
	})
}

func TestOneOfTwoVotersOutlivesTheOtherWithAllThatWasCommitted(t *testing.T) {
	for _, survivor := range []uint64{1, 2} {
		synctest.Test(t, func(t *testing.T) {
			l, lost := newLossy(t), 3-survivor
			l.agree()
			if err := l.set(survivor).Group(0).Outlive(lost); !errors.Is(err, ErrNotSoleSurvivor) {
				t.Errorf("with three voters: %v", err)
			}
			l.steerTo(1, 2)
			for range 5 {
				l.propose(1, "k")
			}
			// A follower has not heard yet that the last one is committed.
			l.change(func() { l.cut = lost })
			l.restart(survivor)
			l.set(survivor).Steer(&Course{})
			testkit.Check(t, l.set(survivor).Group(0).Outlive(lost))
			l.restart(survivor)
			l.propose(survivor, "k")

			// Should the other node come back after all, it follows.
			l.change(func() { l.cut = 0 })
			l.steerTo(1, 2, 3)
			if state := l.agree(); state["k"] != "6" {
				t.Errorf("node %d has kept %v", survivor, state)
			}
		})
	}
}

func TestAChangeOfVotersInItsLogDoesNotStopASurvivor(t *testing.T) {
	for name, test := range map[string]struct {
		change Change
		want   []uint64
	}{
		"a promotion":     {Change{Kind: MakeVoter, Node: 3}, []uint64{1, 2, 3}},
		"its own removal": {Change{Kind: RemoveNode, Node: 1}, []uint64{1}},
		"the other's":     {Change{Kind: RemoveNode, Node: 2}, []uint64{1}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := newLossy(t)
				l.agree()
				g := l.set(1).Group(0)
				l.set(1).Steer(&Course{Groups: []Wanted{{Voters: []uint64{1, 2}, Learners: []uint64{3}}}})
				testkit.Eventually(t, "node 3 is a learner", func() bool { return len(g.Voters()) == 2 })
				l.set(1).Steer(&Course{})
				l.propose(1, "k")
				l.change(func() { l.cut = 2 })
				testkit.Check(t, l.set(1).onLoop(func() { g.proposeChange(test.change) }))
				time.Sleep(time.Minute)
				testkit.Check(t, g.Outlive(2))
				l.propose(1, "k")
				if count, _, _ := g.Get("k"); string(count) != "2" || !slices.Equal(g.Voters(), test.want) {
					t.Errorf("the count is %s, and the voters are %v", count, g.Voters())
				}
			})
		})
	}
}

func TestAFollowerCatchesUpHoweverMuchIsWrittenDuringItsSnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLossy(t)
		l.agree()
		const keys, keySize = 50, 15_000
		write := func(bytes int) {
			for i := range bytes / keySize {
				l.propose(1, strconv.Itoa(i%keys)+strings.Repeat("k", keySize))
			}
		}
		time.Sleep(time.Second)
		l.change(func() { l.cut = 3 })
		l.set(1).Steer(&Course{Down: map[uint64]bool{3: true}})
		write(3 * spareTail)

		arriving, resume := make(chan struct{}, 1), make(chan struct{})
		l.set(1).Steer(&Course{})
		l.change(func() {
			l.cut, l.snapshots = 0, 0
			l.sabotage = func(uint64) {
				select {
				case arriving <- struct{}{}:
				default:
				}
				<-resume
			}
		})
		<-arriving
		write(maxTail + 8<<20)
		backlogEntries := func() (count int) {
			prefix := string(kindBacklog)
			testkit.Check(t, l.stores[1].Scan(prefix, store.PrefixEnd(prefix), func(store.Item) bool { count++; return true }))
			return count
		}
		if backlogEntries() == 0 {
			t.Error("the leader has stored no backlog")
		}
		// A brief suspicion does not cost the follower its backlog.
		l.set(1).Steer(&Course{Down: map[uint64]bool{3: true}})
		time.Sleep(time.Second)
		l.set(1).Steer(&Course{})
		close(resume)
		if state := l.agree(); len(state) != keys || l.snapshots != 1 {
			t.Errorf("%d keys after %d snapshots", len(state), l.snapshots)
		}
		time.Sleep(time.Second)
		if left := backlogEntries(); left > 0 {
			t.Errorf("%d entries of the backlog are left", left)
		}
	})
}
