package testkit

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Network gives each node of a test a loopback address of its own, and stands as
// a proxy before each peer port. It knows a connection's sender by its address.
type Network struct {
	t      testing.TB
	prefix string
	tasks  sync.WaitGroup

	mu      sync.Mutex
	changed *sync.Cond
	cut     map[[2]int]bool
	conns   map[net.Conn]bool
	random  *rand.Rand // nil while the network is sound
	closed  bool
}

// NewNetwork makes a Network that lasts as long as the test.
func NewNetwork(t testing.TB) *Network {
	n := &Network{t: t, prefix: reservePrefix(t), cut: map[[2]int]bool{}, conns: map[net.Conn]bool{}}
	n.changed = sync.NewCond(&n.mu)
	t.Cleanup(func() {
		n.update(func() {
			n.closed = true
			for c := range n.conns {
				c.Close()
			}
		})
		n.tasks.Wait()
	})
	return n
}

// reservePrefix picks a loopback /24 that no other test on this machine is using. A listener
// holds the reservation until the test ends.
func reservePrefix(t testing.TB) string {
	const attempts = 20
	for attempt := 1; ; attempt++ {
		prefix := fmt.Sprintf("127.%d.%d.", 1+rand.IntN(254), rand.IntN(256))
		reservation, err := net.Listen("tcp", prefix+"254:17703")
		if errors.Is(err, syscall.EADDRINUSE) && attempt < attempts {
			continue
		}
		if errors.Is(err, syscall.EADDRNOTAVAIL) {
			Missing(t, "needs all of 127.0.0.0/8 on loopback: %v", err)
		}
		Check(t, err)
		t.Cleanup(func() { reservation.Close() })
		return prefix
	}
}

// Add gives a node its addresses: two to listen on, and the proxy's to advertise.
func (n *Network) Add(node int) (api, peer, advertise string) {
	host := n.prefix + fmt.Sprint(node)
	api, peer, advertise = host+":17700", host+":17701", host+":17702"
	listener, err := net.Listen("tcp", advertise)
	Check(n.t, err)
	n.t.Cleanup(func() { listener.Close() })
	n.tasks.Go(func() {
		for c, err := listener.Accept(); err == nil; c, err = listener.Accept() {
			n.tasks.Go(func() { n.proxy(c, node, peer) })
		}
	})
	return api, peer, advertise
}

func (n *Network) update(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
	n.changed.Broadcast()
}

// Cut stalls all that one node sends another, without closing anything.
func (n *Network) Cut(from, to int) { n.update(func() { n.cut[[2]int{from, to}] = true }) }

// Spoil delays data at random, and now and then breaks a connection and loses what it held.
func (n *Network) Spoil(random *rand.Rand) { n.update(func() { n.random = random }) }

// Heal ends all faults. What was stalled then arrives, late.
func (n *Network) Heal() { n.update(func() { clear(n.cut); n.random = nil }) }

func (n *Network) proxy(in net.Conn, to int, address string) {
	defer in.Close()
	out, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	defer out.Close()
	n.update(func() {
		if n.conns[in], n.conns[out] = true, true; n.closed {
			in.Close()
		}
	})
	defer n.update(func() { delete(n.conns, in); delete(n.conns, out) })
	path := [2]int{int(in.RemoteAddr().(*net.TCPAddr).IP.To4()[3]), to}
	n.tasks.Go(func() { n.carry(path, in, out) })
	n.carry(path, out, in)
}

func (n *Network) carry(path [2]int, dst, src net.Conn) {
	defer dst.Close()
	for buffer := make([]byte, 32<<10); ; {
		size, err := src.Read(buffer)
		delay, lost := n.passage(path)
		if time.Sleep(delay); lost || err != nil {
			return
		}
		if _, err := dst.Write(buffer[:size]); err != nil {
			return
		}
	}
}

func (n *Network) passage(path [2]int) (delay time.Duration, lost bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for n.cut[path] && !n.closed {
		n.changed.Wait()
	}
	if n.random == nil {
		return 0, false
	}
	return time.Duration(n.random.IntN(4000)) * time.Microsecond, n.random.IntN(60) == 0
}
