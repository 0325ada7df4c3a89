package replica

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// lossy is three nodes on a network that drops, repeats, delays and reorders.
// Its tests run on synctest's clock.
type lossy struct {
	t     *testing.T
	tasks sync.WaitGroup

	mu         sync.Mutex
	random     *rand.Rand
	loss       int // percent
	cut        uint64
	sets       [4]*Set
	stores     [4]*store.Memory
	generation uint64
	snapshots  int
	// sabotage runs before each frame of a snapshot is read.
	sabotage func(to uint64)
}

type port struct {
	*lossy
	self uint64
}

func newLossy(t *testing.T) *lossy {
	l := &lossy{t: t, random: testkit.Random(t), sabotage: func(uint64) {}}
	for id := uint64(1); id <= 3; id++ {
		l.stores[id] = store.NewMemory()
		l.restart(id)
	}
	t.Cleanup(func() {
		for _, s := range l.sets[1:] {
			if err := s.Close(); err != nil {
				t.Error(err)
			}
		}
		l.tasks.Wait()
	})
	return l
}

func (l *lossy) set(id uint64) *Set {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sets[id]
}

func (l *lossy) change(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f()
}

// restart cuts the power: the node gets no chance to write anything more.
func (l *lossy) restart(id uint64) {
	db := l.stores[id].Crash()
	if old := l.set(id); old != nil {
		if err := old.Close(); err != nil && !errors.Is(err, store.ErrClosed) {
			l.t.Error(err)
		}
	}
	l.generation++
	s, err := Open(Config{Store: db, Node: id, Generation: l.generation, Machines: []Machine{tally{}}, Transport: port{l, id}, Logger: slog.New(slog.DiscardHandler)})
	testkit.Check(l.t, err)
	s.Steer(&Course{Groups: []Wanted{{Voters: []uint64{1, 2, 3}}}})
	l.change(func() { l.sets[id], l.stores[id] = s, db })
}

func (p port) Send(to uint64, packet []byte) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for copies := 0; p.cut != to && p.cut != p.self && copies < 2; copies++ {
		if roll := p.random.IntN(100); (roll < p.loss) == (copies == 0) {
			continue
		}
		delay := time.Duration(1+p.random.IntN(1+p.loss*p.loss)) * time.Millisecond
		p.tasks.Go(func() {
			if time.Sleep(delay); p.set(to) != nil {
				if err := p.set(to).Receive(p.self, packet); err != nil {
					p.t.Error(err)
				}
			}
		})
	}
	return nil
}

type pipe struct {
	in, out        chan []byte
	ctx            context.Context
	onRead, cancel func()
}

func (p pipe) Close() { p.cancel() }

func (p pipe) Read() ([]byte, error) {
	p.onRead()
	select {
	case frame := <-p.in:
		return frame, nil
	case <-p.ctx.Done():
		return nil, io.EOF
	}
}

func (p pipe) Write(frame []byte) error {
	select {
	case p.out <- frame:
		return nil
	case <-p.ctx.Done():
		return io.EOF
	}
}

func (p port) Stream(ctx context.Context, to uint64, use func(Stream) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	there, back := make(chan []byte), make(chan []byte)
	p.mu.Lock()
	p.snapshots++
	receiver, sabotage := p.sets[to], p.sabotage
	p.mu.Unlock()
	p.tasks.Go(func() {
		defer cancel()
		_ = receiver.ReceiveSnapshot(p.self, pipe{there, back, ctx, func() { sabotage(to) }, cancel}) // the sender sees any failure
	})
	return use(pipe{back, there, ctx, func() {}, cancel})
}

// agree waits until all three vote, and gives the state that they all have.
func (l *lossy) agree() map[string]string {
	var states []string
	state := map[string]string{}
	for id := uint64(1); id <= 3; id++ {
		g := l.set(id).Group(0)
		testkit.Eventually(l.t, "a node catches up", func() bool { return len(g.Voters()) == 3 && g.Barrier(l.t.Context()) == nil })
		clear(state)
		testkit.Check(l.t, g.Scan("\x01", "", func(item store.Item) bool { state[item.Key] = string(item.Value); return true }))
		states = append(states, fmt.Sprint(state))
	}
	if len(slices.Compact(states)) != 1 {
		l.t.Fatalf("the nodes differ: %.300q", states)
	}
	return state
}

func TestProposalsApplyOnceUnderLossAndCrashes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLossy(t)
		l.change(func() { l.loss = 10 })
		var outcomes sync.Map
		var clients sync.WaitGroup
		ctx, stop := context.WithCancel(t.Context())
		for client := range uint64(9) {
			clients.Go(func() {
				for n := 0; ctx.Err() == nil; n++ {
					command := fmt.Sprint(client, "/", n)
					result, err := l.set(1+client%3).Group(0).Propose(t.Context(), []byte(command))
					outcomes.Store(command, wire.CodeOf(err))
					if reader := l.set(1 + uint64(n)%3).Group(0); err == nil && reader.Barrier(ctx) == nil {
						if _, found, err := reader.Get(command); result != 1 || !found && err == nil {
							t.Errorf("%s gave %v, and a later read found it: %v", command, result, found)
						}
					}
					time.Sleep(20 * time.Millisecond)
				}
			})
		}
		random := rand.New(rand.NewPCG(testkit.Random(t).Uint64(), 2))
		for range 60 {
			time.Sleep(time.Duration(random.IntN(6000)) * time.Millisecond)
			if victim := random.Uint64N(4); victim > 0 && random.IntN(2) == 0 {
				l.restart(victim)
			} else {
				l.change(func() { l.cut = victim })
			}
		}
		stop()
		clients.Wait()
		l.change(func() { l.loss, l.cut = 0, 0 })
		time.Sleep(time.Minute)
		state, seen := l.agree(), map[wire.Code]int{}
		for command, code := range outcomes.Range {
			seen[code.(wire.Code)]++
			if count := state[command.(string)]; !slices.Contains(map[wire.Code][]string{"": {"1"}, wire.Unavailable: {""}, wire.OutcomeUnknown: {"", "1"}}[code.(wire.Code)], count) {
				t.Errorf("%s ended with %q and applied %q times", command, code, count)
			}
		}
		if seen[""] < 200 || seen[wire.Unavailable] == 0 || seen[wire.OutcomeUnknown] == 0 {
			t.Errorf("the run tried too little: %v", seen)
		}
	})
}

func TestACrashAtAnyPointOfASnapshotLeavesAWholeState(t *testing.T) {
	for crashAt := 1; crashAt <= 9; crashAt++ {
		synctest.Test(t, func(t *testing.T) {
			l := newLossy(t)
			l.agree()
			time.Sleep(time.Second) // the leader notes that the first snapshots have done their work
			l.change(func() { l.cut, l.snapshots = 3, 0 })
			leader := l.set(1)
			leader.Steer(&Course{Down: map[uint64]bool{3: true}})
			for i := range 90 {
				_, err := leader.Group(0).Propose(t.Context(), []byte(strconv.Itoa(i%30)+strings.Repeat("k", 3500)))
				testkit.Check(t, err)
			}
			for i := range 400 {
				_, err := leader.Group(0).Propose(t.Context(), []byte(strconv.Itoa(i)+strings.Repeat("j", 3500)))
				testkit.Check(t, err)
			}
			time.Sleep(5 * time.Second)
			reads, crash := 0, make(chan struct{})
			l.change(func() {
				l.cut = 0
				l.sabotage = func(uint64) {
					if reads++; reads == crashAt {
						crash <- struct{}{}
						<-crash
					}
				}
			})
			select {
			case <-crash:
				l.restart(3)
				close(crash)
			case <-time.After(10 * time.Second): // it has all arrived
				l.restart(3)
			}
			if state := l.agree(); len(state) != 430 || l.snapshots == 0 {
				t.Errorf("%d keys after %d snapshots", len(state), l.snapshots)
			}
			time.Sleep(time.Second)
			left := 0
			spare := groupKey(l.set(3).Group(0).spareKind(), 0)
			testkit.Check(t, l.stores[3].Scan(spare, store.PrefixEnd(spare), func(store.Item) bool { left++; return true }))
			if left > 0 {
				t.Errorf("%d keys of an old state are left", left)
			}
		})
	}
}

func TestNewVotersElectALeaderAfterAllHaveCrashed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLossy(t)
		l.agree()
		l.change(func() { l.cut = 1 })
		l.restart(2)
		l.restart(3)
		testkit.Check(t, l.set(3).Group(0).Barrier(t.Context()))
	})
}

func TestALeaderWithAFullDiskLetsTheOthersGoOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLossy(t)
		l.agree()
		l.stores[1].SetSpace(store.SpaceNone)
		_, err := l.set(2).Group(0).Propose(t.Context(), []byte("k"))
		if err != nil || !l.set(1).Stuck() {
			t.Errorf("got %v, with the full node stuck: %v", err, l.set(1).Stuck())
		}
		l.stores[1].SetSpace(store.SpaceOK)
		if state := l.agree(); state["k"] != "1" || l.set(1).Stuck() {
			t.Errorf("with room again: %v", state)
		}
	})
}

func TestAStalledSnapshotGivesWayToTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, store.NewMemory(), 1)
		ended := make(chan uint64)
		for from := uint64(2); from <= 3; from++ {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			stream := pipe{make(chan []byte, 1), nil, ctx, func() {}, cancel}
			stream.in <- appendMessage(nil, 0, &raftpb.Message{Type: raftpb.MsgSnap.Enum(), From: &from, To: new(uint64(1))})
			go func() {
				_ = s.ReceiveSnapshot(from, stream) // it never gets an item
				select {
				case ended <- from:
				case <-t.Context().Done():
				}
			}()
			synctest.Wait()
		}
		if first := <-ended; first != 2 {
			t.Errorf("the snapshot from node %d was dropped", first)
		}
	})
}

func TestANodeThatLostAcknowledgedEntriesStops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, store.NewMemory(), 1)
		beat := &raftpb.Message{Type: raftpb.MsgHeartbeat.Enum(), From: new(uint64(2)), To: new(uint64(1)), Term: new(uint64(9)), Commit: new(uint64(50))}
		testkit.Check(t, s.Receive(2, appendMessage(nil, 0, beat)))
		<-s.Done()
		if err := s.Close(); !strings.Contains(err.Error(), "old copy") {
			t.Error(err)
		}
	})
}

func FuzzReceive(f *testing.F) {
	f.Add(appendMessage(nil, 0, &raftpb.Message{Type: raftpb.MsgApp.Enum(), From: new(uint64(2)), To: new(uint64(1))}))
	tag := codec.AppendBytes(codec.AppendUints(nil, foundingTag), encodeFounding(2))
	f.Add(appendMessage(tag, 0, &raftpb.Message{Type: raftpb.MsgApp.Enum(), From: new(uint64(2)), To: new(uint64(1))}))
	f.Fuzz(func(t *testing.T, packet []byte) {
		s := &Set{config: Config{Node: 1}, done: make(chan struct{})}
		s.groups.Store(&[]*Group{{}})
		close(s.done)
		err := s.Receive(2, packet)
		for _, d := range s.inbox {
			if err != nil || d.message.GetFrom() != 2 || d.message.GetTo() != 1 {
				t.Errorf("%v was taken (%v)", d.message, err)
			}
		}
	})
}

func TestAWipedNodeElectsNobodyWhoMissedItsRemoval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLossy(t)
		l.agree()
		l.change(func() { l.cut = 3 })
		for _, voters := range [][]uint64{{1, 2}, {1}} {
			l.set(1).Steer(&Course{Groups: []Wanted{{Voters: voters}}})
			l.set(2).Steer(&Course{Groups: []Wanted{{Voters: voters}}})
			testkit.Eventually(t, "a node leaves", func() bool { return slices.Equal(l.set(1).Group(0).Voters(), voters) })
		}
		testkit.Eventually(t, "node 2 is wiped", func() bool { return l.set(2).Group(0).Wipe() == nil })
		time.Sleep(time.Minute)
		testkit.Check(t, l.set(2).Group(0).Wipe())
		l.restart(2)
		l.change(func() { l.cut = 1 })
		time.Sleep(time.Minute)
		if _, err := l.set(3).Group(0).Propose(t.Context(), []byte("x")); err == nil {
			t.Error("node 3 leads a second group")
		}
	})
}
