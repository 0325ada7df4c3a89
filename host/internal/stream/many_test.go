package stream

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func (m *mesh) countListed(id uint64, prefix string) (count int) {
	for after := ""; ; {
		page, err := m.node(id).List(prefix, after, 777)
		testkit.Check(m.t, err)
		count += len(page.Streams)
		if page.Next == "" {
			return count
		}
		after = page.Next
	}
}

// idleCost gives the bytes sent and the items read in a minute, once all has settled.
func (m *mesh) idleCost() (sent, reads int64) {
	time.Sleep(2*idleTime + gossipPause/3) // so that no round falls on an edge of the minute
	sent, reads = m.sent.Load(), m.reads.Load()
	time.Sleep(time.Minute)
	return m.sent.Load() - sent, m.reads.Load() - reads
}

func TestIdleStreamsCostNothingAndALateNodeGetsThemAll(t *testing.T) {
	skipIfShort(t)
	const count = 3 * maxIdle
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.add(1, "the only one")
		fewSent, fewReads := m.idleCost()

		m.setDelay(without(3))
		for i := range count {
			m.addTo(1, fmt.Sprint("cart.", i), "x")
		}
		if loaded := m.node(1).cache.size(); loaded > maxIdle+maxChanged {
			t.Errorf("%d streams are loaded", loaded)
		}
		m.addTo(3, "cart.own", "x")
		m.setDelay(sound)
		sent, reads := m.idleCost()
		if sent > fewSent || reads > fewReads {
			t.Errorf("an idle minute sends %d bytes and reads %d items; with one stream it is %d and %d", sent, reads, fewSent, fewReads)
		}
		for id := uint64(1); id <= 3; id++ {
			if listed, loaded := m.countListed(id, "cart."), m.node(id).cache.size(); listed != count+1 || loaded > 0 {
				t.Errorf("node %d lists %d streams, and has %d loaded", id, listed, loaded)
			}
		}

		before := m.reads.Load()
		m.restart(2)
		if reads := m.reads.Load() - before; reads > min(bucketCount, count)+10 {
			t.Errorf("a start reads %d items", reads)
		}
		time.Sleep(2*time.Hour + 5*time.Minute)
		for id := uint64(1); id <= 3; id++ {
			if keys := m.keys(id, ""); len(keys) != 1 || m.node(id).totals.usage(apiUser) != (usage{}) {
				t.Errorf("node %d is left with %d keys, such as %q", id, len(keys), keys[:min(len(keys), 5)])
			}
		}
	})
}

func (c *cache) size() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.byName)
}

func TestOnePoolCannotTakeAllTheStreams(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, func(c *Config) { c.Capacity = 100 })
		made := 0
		for ; m.node(1).Admit("1.0", fmt.Sprint("greedy.", made)) == nil; made++ {
			_, err := m.carry(1, fmt.Sprint("greedy.", made), "1.0/0", "x")
			testkit.Check(t, err)
		}
		time.Sleep(time.Second)
		m.restart(2)
		if err := m.node(2).Admit("1.0", "another"); made != 50 || wire.CodeOf(err) != wire.TooLarge {
			t.Fatalf("the pool made %d streams, and then another node said %v", made, err)
		}
		testkit.Check(t, m.node(2).Admit("1.0", "greedy.0"))
		testkit.Check(t, m.node(2).Admit("2.0", "modest"))
		m.add(2, "the API has a share of its own")

		testkit.Check(t, m.node(1).Delete(t.Context(), "greedy.0"))
		testkit.Check(t, m.node(2).Admit("1.0", "another"))

		// Appends that were admitted together are stored, up to a point.
		var err error
		for made = 0; err == nil; made++ {
			_, err = m.carry(1, fmt.Sprint("committed.", made), "1.0/1", "x")
		}
		if _, final := errors.AsType[Unstorable](err); !final || made < 3 || made > 6 {
			t.Errorf("committed append number %d gave %v", made, err)
		}
	})
}

func TestAStreamWithTooManyAuthorsRefusesForGood(t *testing.T) {
	defer func(old int) { limits.Authors = old }(limits.Authors)
	limits.Authors = 2
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		for i, refused := range []bool{false, false, true} {
			_, err := m.carry(1, "s", fmt.Sprint("1.0/", i), "x")
			if _, final := errors.AsType[Unstorable](err); final != refused {
				t.Errorf("author %d got %v", i, err)
			}
		}
	})
}

func TestTheReleasedLimitsHoldUntilTheUpgradeEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMeshOf(t, 1)
		for i := range releasedLimit {
			m.addTo(1, fmt.Sprint(i), "x")
		}
		_, _, appendErr := m.node(1).Append(t.Context(), "s", "", nil)
		_, carryErr := m.carry(1, "s", "1.0/0", "x")
		for _, err := range []error{appendErr, carryErr, m.node(1).Admit("1.0", "s")} {
			if wire.CodeOf(err) != wire.TooLarge || !strings.Contains(err.Error(), "upgraded") {
				t.Errorf("past the limit came %v", err)
			}
		}
		if err := m.node(1).Delete(t.Context(), "0"); wire.CodeOf(err) != wire.Conflict {
			t.Errorf("a deletion gave %v", err)
		}
		_, err := m.carry(1, "0", "1.0/0", "one that exists")
		testkit.Check(t, err)

		m.protocol.Store(2)
		m.add(1, "past the old limit")
		testkit.Check(t, m.node(1).Delete(t.Context(), "0"))
		m.expect("past the old limit")
	})
}

func TestALowerRetentionAppliesToIdleStreams(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.add(1, "old")
		time.Sleep(10 * time.Minute)
		m.options = append(m.options, func(c *Config) { c.Retention.Age = time.Minute })
		for id := uint64(1); id <= 3; id++ {
			m.restart(id)
		}
		time.Sleep(3 * time.Minute)
		m.expect()
	})
}
