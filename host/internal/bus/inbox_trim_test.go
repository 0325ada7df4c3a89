package bus

import (
	"crypto/ed25519"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestTheInboxWaitsForASubscriberAndThenCountsWhatItDrops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		writer := feed.NewWriter(store.NewMemory(), clock.New(time.Now), func(error) {})
		defer writer.Close()
		b, err := Open(Config{
			Node: 1, Key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), Writer: writer, Peers: func() []uint64 { return nil },
			Inbox: feed.Retention{Age: time.Minute, Size: 20_000, Allowance: 200_000}, OutboxSize: 1 << 20, Expiry: time.Hour,
			Metrics: metrics.New(), Logger: slog.New(slog.DiscardHandler),
		})
		testkit.Check(t, err)
		defer b.Close()
		var cursor atomic.Uint64
		b.SetSubscribers(func(topic string) feed.Subscribers {
			subscribers := feed.Subscribers{Complete: true}
			if topic == "news" {
				subscribers.List = []feed.Subscriber{{ID: "1.0", Cursor: func(string) uint64 { return cursor.Load() }}}
			}
			return subscribers
		})
		// receive adds pairs of messages, and then gives the number in the inbox and the subscriber's gaps.
		receive := func(pairs int) (uint64, []feed.Gap) {
			for range pairs {
				for _, topic := range []string{"news", "other"} {
					testkit.Check(t, b.Send(1, Message{ID: NewID(), Topic: topic, Body: make([]byte, 1000)}))
				}
			}
			time.Sleep(2 * time.Minute)
			gaps, err := b.Gaps("1.0")
			testkit.Check(t, err)
			return b.Tip().Count, gaps
		}

		if kept, gaps := receive(50); kept != 100 || len(gaps) > 0 {
			t.Errorf("within the allowance, %d messages are kept and the gaps are %v", kept, gaps)
		}
		kept, gaps := receive(100)
		if len(gaps) != 1 || gaps[0].CountAbove(0)+kept/2 != 150 || b.Tip().Size > 220_000 {
			t.Errorf("past the allowance, %d messages are kept and the gaps are %v", kept, gaps)
		}
		cursor.Store(300)
		if kept, gaps := receive(0); kept > 0 || len(gaps) > 0 {
			t.Errorf("once all is taken, %d messages are kept and the gaps are %v", kept, gaps)
		}
	})
}
