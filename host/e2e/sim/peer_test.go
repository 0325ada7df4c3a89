package sim

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// slowRequest takes a minute to answer.
const slowRequest = peer.Request[struct{}, bool]("slow")

// A machine that loses power closes no connection. A request to it must still end, because its asker may hold a lock.
func TestARequestEndsWhenItsNodeIsLostAndNotBefore(t *testing.T) {
	for name, c := range map[string]struct {
		mishap func(t *testing.T, asked *run)
		want   string
	}{
		"none": {mishap: func(*testing.T, *run) {}},
		"a short pause": {mishap: func(_ *testing.T, asked *run) {
			asked.change(func(w *weather) { w.paused[asked.index] = true })
			time.Sleep(7 * time.Second)
			asked.change(func(w *weather) { *w = weather{} })
		}},
		"a stuck disk": {want: "is dead", mishap: func(_ *testing.T, asked *run) {
			asked.change(func(w *weather) { w.stuck[asked.index] = true })
		}},
		"a power loss": {want: "fallen silent", mishap: func(_ *testing.T, asked *run) { asked.losePower() }},
		"a restart": {want: "started anew", mishap: func(t *testing.T, asked *run) {
			asked.losePower()
			time.Sleep(2 * time.Second)
			asked.startMesh(t, 2).Connect(1)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t.Context(), t, 1, io.Discard)
				asker := w.machines[0].startMesh(t, 1)
				w.machines[1].startMesh(t, 1)
				asker.Connect(2)
				time.AfterFunc(time.Second, func() { c.mishap(t, w.machines[1].run.Load()) })

				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
				defer cancel()
				answered, err := slowRequest.Ask(ctx, asker, 2, struct{}{})
				if c.want == "" && !answered {
					t.Errorf("there is no answer: %v", err)
				}
				if c.want != "" && (wire.CodeOf(err) != wire.OutcomeUnknown || !strings.Contains(err.Error(), c.want)) {
					t.Errorf("the request gave %v; want an unknown outcome with %q", err, c.want)
				}
			})
		})
	}
}

// An owner refuses a call that a later one has overtaken, so a sender must not spread its calls over several relays.
func TestRelayedMessagesKeepTheirOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t.Context(), t, 1, io.Discard)
		w.change(func(w *weather) { w.cut[0][1], w.cut[1][0], w.delay = true, true, 20*time.Millisecond })
		var meshes []*peer.Mesh
		for _, m := range w.machines {
			meshes = append(meshes, m.startMesh(t, 1))
		}
		const count = 100
		arrived := make(chan byte, count)
		meshes[1].OnMessage(peer.Calls, func(_ uint64, message []byte) error {
			arrived <- message[0]
			return nil
		})
		for from, mesh := range meshes {
			for to := range from {
				mesh.Connect(uint64(to + 1))
			}
		}
		time.Sleep(5 * time.Second)

		for number := range byte(count) {
			testkit.Check(t, meshes[0].Send(2, peer.Calls, []byte{number}))
		}
		for want := range byte(count) {
			if got := <-arrived; got != want {
				t.Fatalf("message %d arrived in the place of %d", got, want)
			}
		}
	})
}

// startMesh runs only a node's peer port on a machine. The node's id is one more than the machine's index.
func (m *machine) startMesh(t *testing.T, generation uint64) *peer.Mesh {
	r := m.newRun()
	m.run.Store(r)
	seed := make([]byte, ed25519.SeedSize)
	seed[0] = byte(m.index)
	mesh, err := peer.New(peer.Config{
		Listener: r, Dial: r.dial, Key: ed25519.NewKeyFromSeed(seed), Secret: "secret", Logger: slog.New(slog.DiscardHandler),
		Self:      peer.Identity{Cluster: "c", Node: uint64(m.index + 1), Address: r.address, Generation: generation, Run: rand.Text()},
		Dead:      func(id uint64) bool { return m.now().stuck[id-1] },
		Directory: func(id uint64) peer.Identity { return peer.Identity{Address: m.machines[id-1].peerAddress()} },
	})
	testkit.Check(t, err)
	slowRequest.Handle(mesh, func(ctx context.Context, _ peer.Identity, _ struct{}) (bool, error) {
		select {
		case <-time.After(time.Minute):
			return true, nil
		case <-ctx.Done():
			return false, ctx.Err()
		}
	})
	mesh.Serve()
	t.Cleanup(func() { _ = mesh.Close() })
	return mesh
}
