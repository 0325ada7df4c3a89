package pool

import (
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// FuzzStoredMessage reads bytes as each record of an outbox, and as a timer.
func FuzzStoredMessage(f *testing.F) {
	parcel := Parcel{Lane: "s1 \xff", Seq: 7, Callback: abi.Timer, ID: "\xfe", Input: []byte("x"), Subscription: "topic t", Gap: 2, AskedNode: 3}
	f.Add(encodePosted(Posted{Payload: marshal(parcel.record()), Trace: "trace", time: time.Unix(5, 0)}))
	f.Add(append(codec.AppendBytes(nil, "trace"), parcel.Append(nil)...))
	f.Add(codec.AppendUints(nil, 9, 3|spentFlag, 100))
	f.Fuzz(func(t *testing.T, value []byte) {
		_, _ = decodeTimer(store.Item{Key: post{id: testID}.dueKey(1, "name"), Value: value})
		_ = decodeDestination(string(value)).String()
		DecodeParcel(&codec.Decoder{Rest: value}).Content()
		m, err := decodePosted(store.Item{Key: feed.Number(1), Value: value})
		if err != nil {
			return
		}
		parcel, err := UnmarshalParcel(m.Payload)
		if err != nil {
			return
		}
		again, err := UnmarshalParcel(marshal(parcel.record()))
		if len(parcel.Input) == 0 {
			parcel.Input = again.Input
		}
		if err != nil || !reflect.DeepEqual(again, parcel) {
			t.Errorf("%+v came back as %+v, %v", parcel, again, err)
		}
	})
}

// However one pool's lanes fill an outbox, a message for another pool still fits, and the total stays within the limit.
func TestAnOutboxKeepsRoomForOtherDestinations(t *testing.T) {
	random := testkit.Random(t)
	for range 5 {
		o, size, lanes := &outbox{}, random.IntN(20_000), 1+random.IntN(3000)
		for _, name := range []string{"a", "b", "c"} {
			admitted := 0
			for refusals := 0; refusals < 100; {
				to := Destination{Source: wire.SourceContainer, Name: name, Container: random.IntN(lanes)}
				if o.admit(&loads{}, to, size, 1) != nil {
					refusals++
					continue
				}
				o.add(to, amount{count: 1, size: int64(size)})
				admitted++
			}
			if admitted < 1000 || o.sent.count > outboxLimit.count || o.sent.size > outboxLimit.size {
				t.Errorf("pool %s got %d messages of %d bytes into %d lanes, and the outbox has %+v", name, admitted, size, lanes, o.sent)
			}
		}
		subscriber := ToSubscriber(&control.Pool{Name: "s", Containers: make([]control.Address, 1)}, "t")
		o.add(ToSubscriber(&control.Pool{Name: "away", Containers: make([]control.Address, 1)}, "t"), amount{count: 1, size: 1 << 30})
		if !o.admitRelay(&loads{}, subscriber, size, 1) {
			t.Error("what waits for others counts against a subscription")
		}
	}
}

func TestAnEarlierOwnerCannotStartABacklog(t *testing.T) {
	s, _ := openGroup(t)
	mustClaim(t, s, testID, 2)
	if _, err := claim(t.Context(), s.Group(0), testID.backlog(), 1, nil); err == nil {
		t.Error("the backlog was claimed in an epoch that is over")
	}
	mustClaim(t, s, testID.backlog(), 2)
}

func TestASealedPoolTakesOnlyTheLastClaim(t *testing.T) {
	s, _ := openGroup(t)
	g, old := s.Group(0), mustClaim(t, s, testID, 1)
	mustClaim(t, s, newContainerID(testPool, 9), 1)
	mustClaim(t, s, testID.backlog(), 1)
	_, err := g.Propose(t.Context(), encodeSeal(testPool))
	testkit.Check(t, err)
	for _, epoch := range []uint64{2, sealedEpoch} {
		if _, err := claim(t.Context(), g, newContainerID(testPool, 1), epoch, nil); err == nil {
			t.Errorf("an unused container was claimed in epoch %d", epoch)
		}
	}
	if used, err := usedContainers(g, testPool); !reflect.DeepEqual(used, []int{0, 9}) {
		t.Errorf("the used containers are %v, %v", used, err)
	}
	mustClaim(t, s, testID, sealedEpoch)
	if put(old, "k", "late").wait(t.Context()) == nil {
		t.Error("the last owner can still write")
	}
}

func TestOnlyRepeatedFailuresOfACallbackMakeABacklogDrop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		to, l := Destination{Source: SourceBacklog, Name: "stream s"}, &lane{}
		o := &outbox{lanes: map[Destination]*lane{to: l}}
		fail := func(times int, attempted bool) {
			for range times {
				l.streak.note(Failed{Attempted: attempted})
			}
		}
		fail(failuresToDrop, true)
		if o.keepsFailing(to) {
			t.Error("it drops at once")
		}
		fail(1, false)
		fail(failuresToDrop-1, true)
		time.Sleep(time.Hour)
		if o.keepsFailing(to) {
			t.Error("it drops while a retry only waits for its turn")
		}
		fail(1, true)
		if !o.keepsFailing(to) {
			t.Error("it does not drop")
		}
	})
}
