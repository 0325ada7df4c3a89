package stream

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestAKeyTravelsWithItsMessageOnlyUnderProtocol2(t *testing.T) {
	underEachProtocol(t, func(t *testing.T, m *mesh) {
		first, _, err := m.node(1).Append(t.Context(), "s", "key", []byte("x"))
		testkit.Check(t, err)
		time.Sleep(time.Second)
		m.restart(1)
		again, replayed, err := m.node(1).Append(t.Context(), "s", "key", []byte("x"))
		if err != nil || !replayed || !bytes.Equal(again.Encode(), first.Encode()) {
			t.Errorf("after a restart it gave %+v, %v, %v", again, replayed, err)
		}
		// A released node would show the key's digest as the message's origin.
		upgraded := m.protocol.Load() == 2
		_, replayed, err = m.node(2).Append(t.Context(), "s", "key", []byte("x"))
		if err != nil || replayed != upgraded || (first.KeyDigest != "") != upgraded {
			t.Errorf("another node gave %v, %v for %+v", replayed, err, first)
		}
	})
}

func TestAKeyIsRememberedForADayEvenIfItsMessageIsGone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		replays := func() bool {
			_, replayed, err := m.node(1).Append(t.Context(), "s", "key", []byte("x"))
			testkit.Check(t, err)
			return replayed
		}
		// The nodes are stopped meanwhile, since a day of their gossip takes long to simulate.
		sleepStopped := func(pause time.Duration) {
			for _, s := range m.nodes[1:] {
				s.Close()
			}
			time.Sleep(pause)
			m.restart(1)
		}
		replays()
		testkit.Check(t, m.node(1).Delete(t.Context(), "s"))
		sleepStopped(24*time.Hour - time.Minute)
		if !replays() {
			t.Error("the key was forgotten early")
		}
		sleepStopped(2 * time.Minute)
		if replays() {
			t.Error("the key was kept past its time")
		}
	})
}
