package peer

import (
	"bufio"
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

type testNode struct {
	*Mesh
	inbox      [linkLanes]chan string
	superseded chan error
}

// start makes a serving node. known is its directory.
func start(t *testing.T, self Identity, key ed25519.PrivateKey, known ...Identity) testNode {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	if key == nil {
		_, key, _ = ed25519.GenerateKey(nil)
	}
	self.Address, self.Run = listener.Addr().String(), rand.Text()
	n := testNode{superseded: make(chan error, 100)}
	n.Mesh, err = New(Config{
		Listener: listener, Key: key, Secret: "secret", Self: self, HoldFor: time.Minute, Logger: slog.New(slog.DiscardHandler),
		Superseded: func(err error) { n.superseded <- err },
		Directory: func(id uint64) Identity {
			for _, k := range known {
				if k.Node == id {
					return k
				}
			}
			return Identity{}
		},
	})
	testkit.Check(t, err)
	for lane := range linkLanes {
		n.inbox[lane] = make(chan string)
		n.OnMessage(lane, func(_ uint64, message []byte) error {
			select {
			case n.inbox[lane] <- string(message):
			case <-n.ctx.Done():
			}
			return nil
		})
	}
	n.Serve()
	t.Cleanup(func() { _ = n.Close() })
	return n
}

func member(id uint64) Identity { return Identity{Cluster: "c", Node: id, Generation: 1} }

func TestABlockedLaneHoldsUpNoOtherAndItsQueueIsBounded(t *testing.T) {
	a := start(t, member(1), nil)
	b := start(t, member(2), nil, a.Self())
	b.Connect(1)
	bulk := make([]byte, 1<<20)
	testkit.Eventually(t, "the calls lane fills up", func() bool { return errors.Is(b.Send(1, Calls, bulk), ErrFull) })
	for _, lane := range []Lane{Probes, Raft} {
		testkit.Eventually(t, "the lane is up", func() bool { return b.Send(1, lane, []byte("hello")) == nil })
		if got := <-a.inbox[lane]; got != "hello" {
			t.Errorf("lane %d carried %.20q", lane, got)
		}
	}
}

func TestRepliesWaitForAConnectionUntilTheyExpire(t *testing.T) {
	a := start(t, member(1), nil)
	b := start(t, member(2), nil, a.Self())
	if err := b.Send(1, Calls, []byte("dropped")); !errors.Is(err, ErrDown) {
		t.Errorf("without a link: %v", err)
	}
	b.config.HoldFor = -time.Second
	testkit.Check(t, b.SendOrHold("pool", 1, Calls, []byte("expired")))
	b.config.HoldFor = time.Minute
	testkit.Check(t, b.SendOrHold("pool", 1, Calls, []byte("held")))
	if err := b.SendOrHold("pool", 1, Calls, make([]byte, maxHeld)); !errors.Is(err, ErrFull) {
		t.Errorf("past the bound: %v", err)
	}
	broken := b.Broken(1)
	b.Connect(1)
	if got := <-a.inbox[Calls]; got != "held" {
		t.Errorf("the first to arrive is %q", got)
	}
	testkit.Check(t, a.Close())
	<-broken
}

func TestOnePoolsMessagesLeaveRoomOnALink(t *testing.T) {
	a := start(t, member(1), nil)
	b := start(t, member(2), nil, a.Self())
	b.Connect(1)
	testkit.Eventually(t, "the lane is up", func() bool { return b.Send(1, Calls, []byte("unread")) == nil })
	// Nobody reads a's inbox, so the queue and then the held messages fill up, to the last kilobyte.
	for _, size := range []int{1 << 20, 1 << 10} {
		bulk := make([]byte, size)
		for b.SendOrHold("greedy", 1, Calls, bulk) == nil {
		}
	}
	for range 100 {
		testkit.Check(t, b.SendFor("good", 1, Calls, make([]byte, 64<<10)))
	}
	testkit.Check(t, a.Close())
	testkit.Eventually(t, "the link is down", func() bool { return errors.Is(b.Send(1, Calls, nil), ErrDown) })
	for range 100 {
		testkit.Check(t, b.SendOrHold("good", 1, Calls, make([]byte, 64<<10)))
	}
}

func TestPeersAgreeOnAVersion(t *testing.T) {
	a := start(t, member(1), nil)
	for theirs, want := range map[Versions]int{{1, 1}: 1, {1, 3}: 2, {3, 4}: 0} {
		_, key, _ := ed25519.GenerateKey(nil)
		b, err := New(Config{Key: key, Secret: "secret", Self: member(2), Versions: theirs, Directory: func(uint64) Identity { return Identity{} }})
		testkit.Check(t, err)
		_, err = b.Identify(t.Context(), a.Self().Address)
		if b.Version(1) != want || want == 0 && !strings.Contains(err.Error(), "versions 1 to 2 of the peer protocol") || want != 0 && err != nil {
			t.Errorf("%v agreed on %d, with %v", theirs, b.Version(1), err)
		}
	}
}

func TestAClusterThatHasSwitchedRefusesTheEarlierVersion(t *testing.T) {
	old := start(t, member(2), nil)
	_, key, _ := ed25519.GenerateKey(nil)
	switched, err := New(Config{
		Key: key, Secret: "secret", Self: member(1), Directory: func(uint64) Identity { return Identity{} },
		ClusterVersion: func() int { return Newest + 1 }, Versions: Versions{Oldest: 1, Newest: Newest + 1},
	})
	testkit.Check(t, err)
	if _, err := switched.Identify(t.Context(), old.Self().Address); err == nil || old.Version(1) != 0 {
		t.Errorf("they agreed on version %d, with %v", old.Version(1), err)
	}
}

func TestAStrangerDoesNotSetAMembersVersion(t *testing.T) {
	a := start(t, member(1), nil)
	stranger := start(t, Identity{Cluster: "other", Node: 2}, nil)
	if _, err := stranger.Identify(t.Context(), a.Self().Address); err == nil || a.Version(2) != 0 {
		t.Errorf("node 2 has version %d, with %v", a.Version(2), err)
	}
}

func TestAProofHoldsForOneConnectionOnly(t *testing.T) {
	a, b := start(t, member(1), nil), start(t, member(2), nil)
	open := func() (*Conn, []byte) {
		raw, err := net.Dial("tcp", a.Self().Address)
		testkit.Check(t, err)
		c := newConn(tls.Client(raw, b.tls))
		t.Cleanup(c.Close)
		_, proof, _, err := b.secure(c)
		testkit.Check(t, err)
		return c, proof
	}
	first, proof := open()
	second, _ := open()
	for c, admitted := range map[*Conn]bool{first: true, second: false} {
		var answer hello
		testkit.Check(t, c.writeJSON(hello{Identity: b.Self(), Versions: spoken, Lane: Requests, Proof: proof}))
		testkit.Check(t, c.readJSON(maxHelloSize, &answer))
		if (answer.Refusal == nil) != admitted || !admitted && (answer.Cluster != "" || answer.Proof != nil) {
			t.Errorf("admitted should be %v, and the answer is %+v", admitted, answer)
		}
	}
}

func TestOversizeFramesAndOldTLSEndTheConnection(t *testing.T) {
	a, b := start(t, member(1), nil), start(t, member(2), nil)
	c, err := b.dial(t.Context(), a.Self().Address, 1, Raft)
	testkit.Check(t, err)
	defer c.Close()
	_, err = c.tls.Write([]byte{0x7f, 0xff, 0xff, 0xff})
	for err == nil {
		_, err = c.Read()
	}
	if !errors.Is(err, io.EOF) {
		t.Errorf("after an oversize frame: %v", err)
	}
	old := b.tls.Clone()
	old.MinVersion, old.MaxVersion = tls.VersionTLS12, tls.VersionTLS12
	if conn, err := tls.Dial("tcp", a.Self().Address, old); err == nil {
		conn.Close()
		t.Error("TLS 1.2 was accepted")
	}
}

func TestPeersAreVetted(t *testing.T) {
	_, key, _ := ed25519.GenerateKey(nil)
	a := start(t, member(1), nil, Identity{Node: 2, Generation: 5, Run: "last", Key: key.Public().(ed25519.PublicKey)})
	reason := func(n testNode, target uint64) string {
		c, err := n.dial(t.Context(), a.Self().Address, target, Requests)
		if refusal, ok := errors.AsType[*Refusal](err); ok {
			return string(refusal.Reason)
		} else if err == nil {
			c.Close()
		}
		return fmt.Sprint(err)
	}
	at := func(generation uint64) Identity { return Identity{Cluster: "c", Node: 2, Generation: generation} }
	current := start(t, at(6), key, a.Self())
	for want, got := range map[string]string{
		"<nil>":         reason(current, 1),
		"wrong_node":    reason(start(t, at(6), nil), 1),
		"superseded":    reason(start(t, at(5), key), 1),
		"other_cluster": reason(start(t, Identity{Cluster: "d", Node: 2}, nil), 1),
		"running":       reason(start(t, member(1), nil), 0),
	} {
		if got != want {
			t.Errorf("got %s; want %s", got, want)
		}
	}
	if got := reason(current, 3); got != "wrong_node" {
		t.Errorf("dialling node 3 at node 1's address gave %s", got)
	}
	stale := start(t, at(4), key, a.Self())
	stale.Connect(1)
	if err := <-stale.superseded; !strings.Contains(err.Error(), "another copy") {
		t.Error(err)
	}
}

func FuzzReadFrame(f *testing.F) {
	f.Add(appendFrame(nil, []byte("frame")))
	f.Fuzz(func(t *testing.T, data []byte) {
		if frame, err := readFrame(bufio.NewReader(bytes.NewReader(data)), 64); err == nil && (len(frame) > 64 || !bytes.HasPrefix(data, appendFrame(nil, frame))) {
			t.Errorf("%x gave %x", data, frame)
		}
	})
}
