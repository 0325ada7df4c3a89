package bus

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func keyOf(node uint64) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(slices.Repeat([]byte{byte(node)}, ed25519.SeedSize))
}

func TestMeshStores(t *testing.T) {
	memory, dir := store.NewMemory(), t.TempDir()
	for name, reopen := range map[string]func() store.Store{
		"memory": func() store.Store { memory = memory.Crash(); return memory },
		"badger": func() store.Store {
			db, err := store.OpenBadger(store.BadgerOptions{Dir: dir, Logger: slog.New(slog.DiscardHandler)})
			testkit.Check(t, err)
			return db
		},
	} {
		t.Run(name, func(t *testing.T) {
			run := func(steps ...func(*MeshStore, *feed.Turn)) {
				db := reopen()
				s, err := OpenMeshStore(db)
				testkit.Check(t, err)
				w := feed.NewWriter(db, clock.New(time.Now), func(err error) { t.Error(err) })
				for _, step := range steps {
					testkit.Check(t, w.Do(func(turn *feed.Turn) error { step(s, turn); return nil }))
				}
				if w.Close(); name == "badger" {
					testkit.Check(t, db.Close())
				}
			}
			numbered := func(i int) nonce { return nonce{byte(i), byte(i >> 8)} }
			var last uint64
			when := time.UnixMilli(1e12)
			run(func(s *MeshStore, turn *feed.Turn) {
				for i := 1; i <= nonceCapacity+1; i++ {
					if last = s.next(turn); last != uint64(i) || s.admit(turn, 2, numbered(i), uint64(i)) != nil {
						t.Errorf("number %d was %d, or was refused", i, last)
					}
				}
				for _, payload := range []string{"first", "second", "third"} {
					s.enqueue(turn, item{peer: 2, expires: when, payload: []byte(payload)})
				}
				last = s.counter
			}, func(s *MeshStore, turn *feed.Turn) {
				items, _ := s.oldest(2, 2, 1<<20)
				s.remove(turn, items[0], true)
				items[1].attempts, items[1].notBefore = 3, when
				s.update(turn, items[1])
			})
			run(func(s *MeshStore, turn *feed.Turn) {
				if next := s.next(turn); next <= last {
					t.Errorf("after %d and a restart came %d", last, next)
				}
				for i, c := range []struct {
					peer, sequence uint64
					nonce          int
					want           error
				}{{2, 9999, 2, errReplayed}, {2, nonceCapacity + 1, 0, errStale}, {2, 9999, 1, nil}, {3, 1, 2, nil}, {3, 2, 4, errReplayed}} {
					if err := s.admit(turn, c.peer, numbered(c.nonce), c.sequence); !errors.Is(err, c.want) {
						t.Errorf("envelope %d gave %v", i, err)
					}
				}
				items, err := s.oldest(2, 9, 1<<20)
				if len(items) != 2 || s.usage(2).count != 2 || string(items[0].payload) != "second" || items[0].attempts != 3 || !items[0].notBefore.Equal(when) {
					t.Errorf("the outbox has %+v, %v", items, err)
				}
			})
		})
	}
}

// mesh is three buses on synctest's clock. carry decides how often each frame arrives.
type mesh struct {
	t      *testing.T
	frames sync.WaitGroup
	clock  *clock.Steady
	// ahead is how far the nodes' time is ahead of the stores'.
	ahead  atomic.Int64
	mu     sync.Mutex
	buses  [4]*Bus
	stores [4]*store.Memory
	carry  func(from, to uint64, frame []byte) (delays []time.Duration)
}

func newMesh(t *testing.T) *mesh {
	m := &mesh{t: t, carry: func(_, _ uint64, _ []byte) []time.Duration { return []time.Duration{0} }}
	m.clock = clock.New(func() time.Time { return time.Now().Add(time.Duration(m.ahead.Load())) })
	go m.clock.Watch(t.Context(), slog.New(slog.DiscardHandler))
	for id := uint64(1); id <= 3; id++ {
		m.stores[id] = store.NewMemory()
		m.restart(id)
	}
	t.Cleanup(func() {
		for _, b := range m.buses[1:] {
			b.Close()
			b.Writer.Close()
		}
		m.frames.Wait()
	})
	return m
}

func (m *mesh) bus(id uint64) *Bus {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.buses[id]
}

func (m *mesh) setCarry(carry func(from, to uint64, frame []byte) []time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.carry = carry
}

func (m *mesh) restart(id uint64) {
	m.stores[id] = m.stores[id].Crash()
	if old := m.bus(id); old != nil {
		old.Close()
		old.Writer.Close()
	}
	b, err := Open(Config{
		Node: id, Cluster: "c", Key: keyOf(id), Writer: feed.NewWriter(m.stores[id], m.clock, func(error) {}),
		Peers: func() []uint64 { return slices.DeleteFunc([]uint64{1, 2, 3}, func(n uint64) bool { return n == id }) },
		KeyOf: func(node uint64) ed25519.PublicKey { return keyOf(node).Public().(ed25519.PublicKey) },
		Inbox: feed.Retention{Age: 48 * time.Hour, Size: 1 << 20}, OutboxSize: 100_000, Expiry: time.Hour,
		Metrics: metrics.New(), Logger: slog.New(slog.DiscardHandler),
		Transmit: func(to uint64, frame []byte) error {
			m.mu.Lock()
			defer m.mu.Unlock()
			for _, delay := range m.carry(id, to, frame) {
				m.frames.Go(func() { time.Sleep(delay); m.bus(to).Receive(id, frame) })
			}
			return nil
		},
	})
	testkit.Check(m.t, err)
	b.SetSubscribers(func(string) feed.Subscribers { return feed.Subscribers{Complete: true} })
	m.mu.Lock()
	defer m.mu.Unlock()
	m.buses[id] = b
}

func (m *mesh) inbox(id uint64) (bodies []string) {
	messages, err := m.bus(id).Read(0, 10_000)
	testkit.Check(m.t, err)
	for _, message := range messages {
		bodies = append(bodies, string(message.Body))
	}
	return bodies
}

func text(body string) Message { return Message{ID: NewID(), Topic: "t", Body: []byte(body)} }

func offline(_, _ uint64, _ []byte) []time.Duration { return nil }
func online(_, _ uint64, _ []byte) []time.Duration  { return []time.Duration{0} }

func TestMessagesArriveInOrderOnceThroughLossAndCrashes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, random, faults := newMesh(t), testkit.Random(t), testkit.Random(t)
		m.setCarry(func(_, _ uint64, _ []byte) (delays []time.Duration) {
			for range faults.IntN(3) {
				delays = append(delays, time.Duration(faults.IntN(4000))*time.Millisecond)
			}
			return delays
		})
		var want []string
		for i := range 300 {
			want = append(want, strconv.Itoa(i))
			testkit.Check(t, m.bus(1).Send(2, text(want[i])))
			if time.Sleep(time.Duration(random.IntN(2000)) * time.Millisecond); random.IntN(10) == 0 {
				m.restart(1 + random.Uint64N(2))
			}
		}
		time.Sleep(10 * time.Minute)
		if got := m.inbox(2); !slices.Equal(got, want) || m.bus(1).store.usage(2).size != 0 {
			t.Errorf("got %v, with %+v left", got, m.bus(1).store.usage(2))
		}
	})
}

func TestBadEnvelopesAreCountedAndBlockNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		var captured []byte
		m.setCarry(func(from, to uint64, frame []byte) []time.Duration {
			if from == 1 {
				captured = frame
			}
			return online(from, to, frame)
		})
		testkit.Check(t, m.bus(1).Send(2, text("first")))
		time.Sleep(time.Second)
		m.restart(2)
		frame := func(e envelope) []byte { return e.encode([]byte{frameEnvelopes}) }
		payload := text("bad").encode(nil)
		altered, resequenced := seal(keyOf(1), "c", 2, 1e6, payload), seal(keyOf(1), "c", 2, 1, payload)
		altered.payload, resequenced.sequence = text("other").encode(nil), 1e6
		for i, c := range []struct {
			reason refusal
			frame  []byte
		}{
			{errReplayed, captured},
			{errStale, frame(seal(keyOf(1), "c", 2, 1, payload))},
			{errForged, frame(seal(keyOf(3), "c", 2, 1e6, payload))},
			{errForged, frame(seal(keyOf(1), "other", 2, 1e6, payload))},
			{errForged, frame(resequenced)},
			{errAltered, frame(altered)},
			{errMisaddressed, frame(seal(keyOf(1), "c", 3, 1e6, payload))},
			{errTooLarge, frame(seal(keyOf(1), "c", 2, 1e6, append(payload, make([]byte, abi.MaxMessageSize)...)))},
			{errMalformed, captured[:len(captured)-1]},
		} {
			series := fmt.Sprintf(`meshhost_refused_total{part="bus",reason=%q}`, string(c.reason))
			before := testkit.Metric(t, m.bus(2).Metrics.Handler(), series)
			if m.bus(2).Receive(1, c.frame); testkit.Metric(t, m.bus(2).Metrics.Handler(), series) != before+1 {
				t.Errorf("frame %d was not counted as %s", i, c.reason)
			}
		}
		testkit.Check(t, m.bus(1).Send(2, text("second")))
		if time.Sleep(time.Second); !slices.Equal(m.inbox(2), []string{"first", "second"}) {
			t.Errorf("the inbox has %v", m.inbox(2))
		}
	})
}

func TestOnlyTheNodeThatWasAskedCanReply(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, question := newMesh(t), text("question")
		go func() {
			time.Sleep(time.Second)
			if err := m.bus(3).Send(1, Message{ID: NewID(), Kind: Reply, Topic: "t", Answers: question.ID, Body: []byte("impostor")}); err != nil {
				t.Error(err)
			}
			if time.Sleep(time.Second); m.bus(2).Answer(question.ID, []byte("answer")) != nil {
				t.Error("the request could not be answered")
			}
		}()
		if reply, err := m.bus(1).Ask(t.Context(), 2, question, time.Minute); string(reply.Body) != "answer" {
			t.Errorf("got %q, %v", reply.Body, err)
		}
		m.setCarry(offline)
		if _, err := m.bus(1).Ask(t.Context(), 2, text("unheard"), time.Minute); wire.CodeOf(err) != wire.OutcomeUnknown {
			t.Errorf("without a reply: %v", err)
		}
		time.Sleep(time.Minute)
		if letters, _ := m.bus(1).Letters("", 9); len(letters)+m.bus(1).store.usage(2).count+len(m.bus(1).waiting) > 0 {
			t.Error("a request that timed out is still kept")
		}
	})
}

func TestAFullOutboxRefusesAndWhatExpiresCanBeSentAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, big := newMesh(t), string(make([]byte, 30_000))
		m.setCarry(func(from, to uint64, frame []byte) []time.Duration { // only receipts are lost
			if from == 1 {
				return online(from, to, frame)
			}
			return nil
		})
		b := m.bus(1)
		for i := range 3 {
			if err := b.Send(2, text(big)); (wire.CodeOf(err) == wire.Overloaded) != (i == 2) {
				t.Errorf("message %d gave %v", i, err)
			}
		}
		if err := b.Publish(text(big)); wire.CodeOf(err) != wire.Overloaded || len(m.inbox(1)) > 0 {
			t.Errorf("a message for all gave %v", err)
		}
		time.Sleep(time.Minute)
		if outboxes, _ := b.Outbox(9); outboxes[0].Count != 2 || outboxes[0].Messages[0].Attempts < 5 || outboxes[0].Messages[0].Attempts > 20 {
			t.Errorf("after a minute of backoff: %+v", outboxes)
		}
		time.Sleep(time.Hour)
		m.setCarry(online)
		letters, err := b.Letters("", 9)
		if len(letters) != 2 || b.store.usage(2).count != 0 {
			t.Fatalf("%d dead letters, %v", len(letters), err)
		}
		testkit.Check(t, errors.Join(b.Send(2, letters[0].Message), b.Discard(letters[0])))
		if time.Sleep(time.Minute); len(m.inbox(2)) != 2 || b.dead.count.Total() != 1 {
			t.Errorf("the peer has %d messages", len(m.inbox(2)))
		}
	})
}

func TestExpiryAndRetentionGoByTheNodesTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.setCarry(offline)
		b := m.bus(1)
		testkit.Check(t, b.Send(1, text("received")))
		testkit.Check(t, b.Send(2, text("unsent")))
		expect := func(inbox, outbox, dead int) {
			t.Helper()
			time.Sleep(12 * time.Minute)
			letters, err := b.Letters("", 9)
			testkit.Check(t, err)
			got := fmt.Sprint(len(m.inbox(1)), b.store.usage(2).count, len(letters), b.dead.count.Total())
			if want := fmt.Sprint(inbox, outbox, dead, dead); got != want {
				t.Errorf("the inbox, the outbox, the dead letters and their count are %s, want %s", got, want)
			}
		}
		expect(1, 1, 0)
		m.ahead.Add(int64(3 * 24 * time.Hour))
		expect(0, 0, 1)
		err := m.stores[1].Scan(keyDead, store.PrefixEnd(keyDead), func(letter store.Item) bool {
			if letter.Expires != 0 {
				t.Error("the store would drop the dead letter by the machine's clock")
			}
			return true
		})
		testkit.Check(t, err)
		m.ahead.Add(int64(letterRetention))
		expect(0, 0, 0)
	})
}

// failingRead is a store that can't read one key.
type failingRead struct {
	store.Store
	key string
}

func (s failingRead) Get(key string) ([]byte, bool, error) {
	if key == s.key {
		return nil, false, errors.New("the read failed")
	}
	return s.Store.Get(key)
}

func TestNothingIsPublishedAfterAMessageThatFailed(t *testing.T) {
	first, second := text("first"), text("second")
	writer := feed.NewWriter(failingRead{store.NewMemory(), keySeen + first.ID}, clock.New(time.Now), func(err error) { t.Error(err) })
	defer writer.Close()
	b, err := Open(Config{
		Node: 1, Key: keyOf(1), Writer: writer, Peers: func() []uint64 { return []uint64{2} },
		Transmit: func(uint64, []byte) error { return errors.New("offline") },
		Inbox:    feed.Retention{Age: time.Hour, Size: 1 << 20}, OutboxSize: 1 << 20, Expiry: time.Hour,
		Metrics: metrics.New(), Logger: slog.New(slog.DiscardHandler),
	})
	testkit.Check(t, err)
	defer b.Close()
	err = b.Publish(first, second)
	if err == nil || b.Tip().Last > 0 || b.store.usage(2).count > 0 {
		t.Errorf("got %v, with %d messages in the inbox and %d in the outbox", err, b.Tip().Last, b.store.usage(2).count)
	}
}

func FuzzEnvelope(f *testing.F) {
	good := seal(keyOf(1), "c", 2, 7, Message{ID: "id", Topic: "t"}.encode(nil))
	f.Add(good.encode(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		e := decodeEnvelope(&codec.Decoder{Rest: data})
		if m, err := e.open(keyOf(1).Public().(ed25519.PublicKey), "c", 2); err == nil && (m.ID != "id" || e.sequence != 7) {
			t.Errorf("%+v passed for signed", e)
		}
	})
}
