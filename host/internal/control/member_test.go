package control

import (
	"maps"
	"slices"
	"testing"

	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

type bench struct {
	Machine
	state store.Overlay
}

func newBench(t *testing.T, nodes byte) *bench {
	b := &bench{state: store.Overlay{Changes: &store.Batch{}, Base: store.NewMemory()}}
	testkit.Check(t, b.Load(b.state))
	for id := range nodes {
		b.report(Started, Member{Key: []byte{id + 1}, Generation: 1, Run: "first"})
		b.report(Ready, Member{Key: []byte{id + 1}})
	}
	b.settleGroups()
	upload, _ := b.Catalog().AddVersion("m", Version{})
	_, _ = b.applyChange(b.state, upload)
	pool, err := b.Catalog().PutPool("p", wire.PoolSpec{Module: "m", Containers: 3})
	testkit.Check(t, err)
	_, _ = b.applyChange(b.state, pool)
	return b
}

func (b *bench) report(event Event, m Member) any {
	result, _ := b.applyReport(b.state.Changes, report{event, m, Origin{Replicas: 3, DataGroups: 8}})
	return result
}

func TestStalePlansDoNoHarm(t *testing.T) {
	b := newBench(t, 3)
	moves := func(want int, m Move) {
		t.Helper()
		m.Pool, m.PoolID = "p", PoolID{Major: 1}
		if made, _ := b.applyMoves(b.state.Changes, []Move{m}); made != want {
			t.Errorf("%+v made %v moves", m, made)
		}
	}
	respec, _ := b.Catalog().PutPool("p", wire.PoolSpec{Module: "m", Public: true})
	first := *b.Catalog().Member(1)
	moves(0, Move{Epoch: 1, To: 2, Recovery: true}) // its owner lives
	b.report(Ready, first)
	if b.report(Died, first); b.Catalog().Leader() != 1 {
		t.Error("an accusation from before a revival held")
	}
	b.report(Died, *b.Catalog().Member(1))
	moves(0, Move{Container: 1, Epoch: 1, To: 1})
	moves(0, Move{Epoch: 1, To: 4})
	moves(1, Move{Epoch: 1, To: 2, Recovery: true})
	moves(0, Move{Epoch: 1, To: 3, Recovery: true}) // a second leader's
	_, _ = b.applyChange(b.state, respec)

	var reloaded Machine
	testkit.Check(t, reloaded.Load(b.state))
	if c := reloaded.Catalog(); c.Leader() != 2 || !c.Pools["p"].Spec.Public || c.Pools["p"].Containers[0] != (Address{Group: 1, Node: 2, Epoch: 2, Recovered: 2}) {
		t.Errorf("leader %d, pool %+v", c.Leader(), c.Pools["p"])
	}
}

func TestAStartFromACopyIsRefused(t *testing.T) {
	b := newBench(t, 1)
	for _, start := range []Member{{ID: 1, Generation: 1}, {Generation: 2}} {
		start.Key, start.Run = []byte{1}, "other"
		if _, refused := b.report(Started, start).(error); !refused {
			t.Errorf("%+v was taken", start)
		}
	}
}

func TestAnUploadWhoseBytesWereSweptIsPlannedAgain(t *testing.T) {
	b := newBench(t, 1)
	_, _ = applyPutChunk(b.state, "d", 0, []byte("x"))
	testkit.Check(t, b.applyDropBlob(b.state, "d"))
	change, _ := b.Catalog().AddVersion("m", Version{Digest: "d", Size: chunkSize + 1})
	put, _ := applyPutChunk(b.state, "d", 1, []byte("y"))
	if committed, _ := b.applyChange(b.state, change); put != any(ErrOvertaken) || committed != any(ErrOvertaken) {
		t.Errorf("got %v and %v", put, committed)
	}
}

func TestNewContainersAreSpreadEvenly(t *testing.T) {
	for size := range uint64(10) {
		var nodes []*Member
		var all Holders
		for id := range size + 1 {
			nodes, all.Want = append(nodes, &Member{ID: id + 1, Joined: 1}), append(all.Want, id+1)
		}
		all.Voters = all.Want
		addresses, _, _ := (&Catalog{Members: nodes, Layout: Layout{Groups: slices.Repeat([]Holders{all}, 9)}}).place(0, 100)
		load, holders := map[uint64]int{}, map[uint32]uint64{}
		for _, at := range addresses {
			if load[at.Node]++; len(nodes) <= 8 && holders[at.Group] != 0 && holders[at.Group] != at.Node {
				t.Fatalf("%d nodes: group %d is on two", len(nodes), at.Group)
			}
			holders[at.Group] = at.Node
		}
		counts, groups := slices.Sorted(maps.Values(load)), slices.Sorted(maps.Keys(holders))
		if len(counts) != len(nodes) || counts[len(counts)-1]-counts[0] > 1 || len(groups) != 8 || groups[7] != 8 {
			t.Errorf("%d nodes own %v in groups %v", len(nodes), counts, groups)
		}
	}
}
