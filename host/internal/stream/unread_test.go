package stream

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// small keeps about 10 of the messages of fill, and 100 more for a subscriber.
func small(c *Config) { c.Retention.Size, c.Retention.Allowance = 14_000, 140_000 }

func (m *mesh) fill(id uint64, count int) {
	for i := range count {
		m.add(id, fmt.Sprintf("%1000d", i))
	}
	time.Sleep(time.Second)
}

// hold has the pool subscribe, and puts its group on just some nodes. The first of them owns it.
func (m *mesh) hold(ids ...uint64) {
	for id := uint64(1); id <= 3; id++ {
		p := m.pools[id]
		p.set(func() { p.subscribes, p.held, p.owned = true, slices.Contains(ids, id), id == ids[0] })
	}
}

// takeAll has the pool take all of s from a node.
func (m *mesh) takeAll(id uint64) (taken []string, lost int) {
	for {
		bodies, gap := m.take(id, 1000)
		if len(bodies)+gap == 0 {
			return taken, lost
		}
		taken, lost = append(taken, bodies...), lost+gap
	}
}

func TestRetentionKeepsWhatASubscriberHasNotTaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, small)
		m.hold(1)
		m.pools[2].set(func() { m.pools[2].unsure, m.pools[2].subscribes = true, false })
		m.fill(1, 80)
		time.Sleep(90 * time.Minute)
		for id, want := range map[uint64]int{1: 80, 2: 80, 3: 80} {
			if got := len(m.all(id, (*Service).Read)); got != want {
				t.Errorf("node %d has %d messages; want %d", id, got, want)
			}
		}
		if taken, lost := m.take(1, 100); len(taken) != 80 || lost > 0 {
			t.Errorf("the subscriber got %d and lost %d", len(taken), lost)
		}
		m.pools[2].set(func() { m.pools[2].unsure = false })
		time.Sleep(maxPostponement + time.Second)
		m.expect()
	})
}

func TestEveryMessageIsTakenOrCountedInAGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, random := newMesh(t, small), testkit.Random(t)
		m.hold(1)
		appended, taken, lost := 0, 0, 0
		take := func(limit int) int {
			bodies, gap := m.take(1, limit)
			taken, lost = taken+len(bodies), lost+gap
			return len(bodies) + gap
		}
		for range 40 {
			id, count := 1+random.Uint64N(3), random.IntN(150)
			m.fill(id, count)
			appended += count
			if random.IntN(3) == 0 {
				m.restart(1)
			}
			if random.IntN(2) == 0 {
				take(1 + random.IntN(100))
			}
			if list, _ := m.node(1).List("", "", 1); len(list.Streams) > 0 && list.Streams[0].Size > 154_000 {
				t.Fatalf("the stream is past its allowance: %+v", list)
			}
		}
		for take(1000) > 0 {
		}
		if taken+lost != appended || lost == 0 {
			t.Errorf("of %d messages, %d were taken and %d counted as lost", appended, taken, lost)
		}
		time.Sleep(3 * time.Hour)
		if keys := m.keys(1, ""); len(keys) != 1 {
			t.Errorf("%q are left", keys)
		}
	})
}

func TestAHolderThatWasAwayGetsWhatAnotherHolderKeptOrItsGap(t *testing.T) {
	for _, count := range []int{80, 300} {
		synctest.Test(t, func(t *testing.T) {
			m := newMesh(t, small)
			m.hold(2, 3)
			m.setDelay(without(3))
			m.fill(1, count)
			m.setDelay(func(from, to uint64, packet []byte) time.Duration {
				if decoded, _ := decodeFrame(packet); from == 2 && decoded.Summary != nil {
					return -1 // so node 3 first hears from node 1, which has trimmed
				}
				return time.Millisecond
			})
			time.Sleep(5 * time.Second)
			if taken, lost := m.take(3, 1000); len(taken)+lost != count || len(taken) < 80 {
				t.Errorf("of %d messages, %d were taken and %d counted as lost", count, len(taken), lost)
			}
		})
	}
}

func TestTheOnlyHolderGetsWhatCameWhileItWasAwayOrItsGap(t *testing.T) {
	skipIfShort(t)
	for _, before := range []int{0, 5} {
		for _, meanwhile := range []int{50, 200} {
			synctest.Test(t, func(t *testing.T) {
				m := newMesh(t, small)
				m.hold(3)
				m.fill(1, before)
				m.setDelay(without(3))
				m.fill(1, meanwhile)
				time.Sleep(10 * time.Second)
				m.setDelay(sound)
				time.Sleep(5 * time.Second)
				if taken, lost := m.takeAll(3); len(taken)+lost != before+meanwhile || len(taken) < 50 {
					t.Errorf("of %d and %d messages, %d were taken and %d counted as lost", before, meanwhile, len(taken), lost)
				}
				time.Sleep(4 * time.Hour)
				for id := uint64(1); id <= 3; id++ {
					if keys := m.keys(id, ""); len(keys) != 1 {
						t.Errorf("node %d is left with %q", id, keys)
					}
				}
			})
		}
	}
}

func TestASubscriberThatMovesFindsItsMessagesOrTheirGap(t *testing.T) {
	for _, count := range []int{80, 200} {
		synctest.Test(t, func(t *testing.T) {
			m := newMesh(t, small)
			m.hold(1)
			m.fill(1, count)
			m.hold(2)
			time.Sleep(time.Minute)
			if taken, lost := m.takeAll(2); len(taken)+lost != count || len(taken) < 80 {
				t.Errorf("of %d messages, %d were taken and %d counted as lost", count, len(taken), lost)
			}
		})
	}
}

func TestOtherNodesTrimWhatTheHolderHasTaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, small)
		m.hold(1)
		m.fill(1, 80)
		m.takeAll(1)
		m.fill(1, 1)
		if kept := len(m.all(2, (*Service).Read)); kept > 15 {
			t.Errorf("node 2 keeps %d messages", kept)
		}
	})
}

// Nodes 1 and 2 take appends at the same time, so each trims the two authors' messages in an order of its own.
func TestAHolderCatchesUpFromPeersWhoseFloorsCross(t *testing.T) {
	for _, size := range []int64{14_000, 14_700, 15_400} {
		synctest.Test(t, func(t *testing.T) {
			const rounds = 90
			m := newMesh(t, small, func(c *Config) { c.Retention.Size = size })
			m.hold(3)
			m.setDelay(func(from, to uint64, _ []byte) time.Duration {
				if from == 3 || to == 3 {
					return -1
				}
				return time.Millisecond
			})
			for i := range rounds {
				var both sync.WaitGroup
				both.Go(func() { m.add(1, fmt.Sprintf("%1000d", i)) })
				both.Go(func() { m.add(2, fmt.Sprintf("%1000d", i)) })
				both.Wait()
				time.Sleep(5 * time.Millisecond)
			}
			time.Sleep(10 * time.Second)
			m.setDelay(sound)
			time.Sleep(2 * time.Second)
			if taken, lost := m.takeAll(3); len(taken)+lost != 2*rounds || len(taken) < 80 {
				t.Errorf("with a size of %d, %d were taken and %d counted as lost", size, len(taken), lost)
			}
		})
	}
}

func TestWalkFindsAStreamOfWhichOnlyAGapIsLeft(t *testing.T) {
	skipIfShort(t)
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, small)
		m.hold(1)
		m.addTo(1, "other", "x")
		m.add(1, fmt.Sprintf("%200000d", 0))
		time.Sleep(3 * time.Hour)
		var names []string
		testkit.Check(t, m.node(1).Walk("s", func(name string) error { names = append(names, name); return nil }))
		if _, lost := m.take(1, 1); fmt.Sprint(names) != "[s]" || lost != 1 {
			t.Errorf("the walk found %q, and %d messages are counted as lost", names, lost)
		}
	})
}

// Node 1 has trimmed the message before the pool subscribes, so the cursor never passes it. The others got it later.
func TestAMessageThatTheOwnerWillNeverOfferStopsNoRetention(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.setDelay(without(1))
		m.add(1, "early")
		time.Sleep(30 * time.Minute)
		m.setDelay(sound)
		time.Sleep(40 * time.Minute)
		m.hold(1, 2)
		time.Sleep(30 * time.Minute)
		m.expect()
	})
}

func TestADeletedStreamIsFreedThoughItsHolderNeverGotItsGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, small)
		m.hold(3)
		m.setDelay(without(3))
		m.fill(1, 200)
		time.Sleep(10 * time.Second)
		testkit.Check(t, m.node(1).Delete(t.Context(), "s"))
		m.setDelay(sound)
		time.Sleep(2 * time.Hour)
		for id := uint64(1); id <= 3; id++ {
			if keys := m.keys(id, ""); len(keys) != 1 {
				t.Errorf("node %d is left with %q", id, keys)
			}
		}
	})
}

func TestThroughPartitionsAndMovesEachMessageIsTakenOnceOrCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, random := newMesh(t, small), testkit.Random(t)
		anyNode := func() uint64 { return 1 + random.Uint64N(3) }
		holder, appended, lost := uint64(1), 0, 0
		var taken []string
		m.hold(holder)
		for range 25 {
			switch random.IntN(7) {
			case 0:
				m.setDelay(without(anyNode()))
			case 1:
				m.setDelay(sound)
			case 2:
				var cursors map[string]uint64
				m.pools[holder].set(func() { cursors = maps.Clone(m.pools[holder].cursors) })
				holder = anyNode()
				m.pools[holder].set(func() { m.pools[holder].cursors = cursors })
				m.hold(holder)
			case 3:
				bodies, gap := m.take(holder, 1+random.IntN(100))
				taken, lost = append(taken, bodies...), lost+gap
			case 4:
				m.restart(anyNode())
			default:
				id := anyNode()
				for range random.IntN(200) {
					m.add(id, fmt.Sprintf("%1000d", appended))
					appended++
				}
			}
			time.Sleep(time.Duration(random.IntN(3000)) * time.Millisecond)
		}
		m.setDelay(sound)
		time.Sleep(time.Minute)
		bodies, gap := m.takeAll(holder)
		taken, lost = append(taken, bodies...), lost+gap
		distinct := len(slices.Compact(slices.Sorted(slices.Values(taken))))
		if distinct != len(taken) || len(taken)+lost < appended {
			t.Errorf("of %d messages, %d were taken, %d distinct ones, and %d counted as lost", appended, len(taken), distinct, lost)
		}
	})
}
