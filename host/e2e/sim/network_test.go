package sim

import (
	"context"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/meshhost/meshhost/host/internal/peer"
)

// pipe is one direction of a connection. What a fault holds up arrives late, as with TCP.
type pipe struct {
	from, to *run
	wake     chan struct{}

	mu       sync.Mutex
	chunks   []chunk
	deadline time.Time
	closed   bool // by its reader
}

// chunk is data, or the end if it has none.
type chunk struct {
	data []byte
	due  time.Time
}

func (p *pipe) update(change func()) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
	select {
	case p.wake <- struct{}{}:
	default:
	}
	return nil
}

func (p *pipe) push(data []byte) error {
	due := time.Now().Add(p.from.latency())
	return p.update(func() { p.chunks = append(p.chunks, chunk{data, due}) })
}

// take gives data, an error, or the time at which to look again.
func (p *pipe) take(into []byte, passes bool) (n int, again time.Time, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	switch {
	case p.closed || p.to.ctx.Err() != nil:
		return 0, again, &net.OpError{Op: "read", Err: net.ErrClosed}
	case !p.deadline.IsZero() && !now.Before(p.deadline):
		return 0, again, &net.OpError{Op: "read", Err: os.ErrDeadlineExceeded}
	case len(p.chunks) == 0 || !passes:
		return 0, p.deadline, nil
	case now.Before(p.chunks[0].due):
		return 0, p.chunks[0].due, nil
	case p.chunks[0].data == nil:
		return 0, again, io.EOF
	}
	n = copy(into, p.chunks[0].data)
	if p.chunks[0].data = p.chunks[0].data[n:]; len(p.chunks[0].data) == 0 {
		p.chunks = p.chunks[1:]
	}
	return n, again, nil
}

type conn struct{ in, out *pipe }

func (c conn) Read(into []byte) (int, error) {
	for {
		now := c.in.to.now()
		n, again, err := c.in.take(into, now.passes(c.in.from.index, c.in.to.index))
		if n > 0 || err != nil {
			return n, err
		}
		var due <-chan time.Time
		if !again.IsZero() {
			due = time.After(time.Until(again))
		}
		select {
		case <-c.in.wake:
		case <-due:
		case <-now.over:
		case <-c.in.to.ctx.Done():
		}
	}
}

func (c conn) Write(data []byte) (int, error) {
	self := c.out.from
	if self.chance(self.now().breaks) {
		_ = c.Close()
	}
	c.in.mu.Lock()
	closed := c.in.closed
	c.in.mu.Unlock()
	if closed || self.ctx.Err() != nil {
		return 0, &net.OpError{Op: "write", Err: net.ErrClosed}
	}
	return len(data), c.out.push(slices.Clone(data))
}

func (c conn) Close() error {
	if !c.out.from.silent.Load() {
		_ = c.out.push(nil)
	}
	return c.in.update(func() { c.in.closed = true })
}

func (c conn) LocalAddr() net.Addr               { return c.in.to.Addr() }
func (c conn) RemoteAddr() net.Addr              { return c.in.from.Addr() }
func (c conn) SetDeadline(t time.Time) error     { return c.SetReadDeadline(t) }
func (c conn) SetReadDeadline(t time.Time) error { return c.in.update(func() { c.in.deadline = t }) }
func (conn) SetWriteDeadline(time.Time) error    { return nil }

// A run is its own listener.

func (r *run) Addr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(r.address))
}

func (r *run) Accept() (net.Conn, error) {
	select {
	case c := <-r.backlog:
		return c, nil
	case <-r.deaf:
		return nil, net.ErrClosed
	}
}

func (r *run) Close() error {
	close(r.deaf)
	return nil
}

var errRefused = &net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}

func (r *run) dial(_ context.Context, _ *net.Dialer, address string) (net.Conn, error) {
	other := r.runAt(address)
	if other == nil || r.ctx.Err() != nil {
		return nil, errRefused
	}
	there, back := &pipe{from: r, to: other, wake: make(chan struct{}, 1)}, &pipe{from: other, to: r, wake: make(chan struct{}, 1)}
	if !other.silent.Load() && r.now().passes(r.index, other.index) { // or else the handshake times out
		select {
		case other.backlog <- conn{there, back}:
		case <-other.deaf:
			return nil, errRefused
		}
	}
	return conn{back, there}, nil
}

// linkEnvelopeSize is the size of a frame that only keeps a link alive.
const linkEnvelopeSize = 2

// disturb loses, repeats and reorders messages, which TLS would not let the pipes do.
func (r *run) disturb(from uint64, lane int, frame []byte) (frames [][]byte) {
	if tamper := r.tamper.Load(); tamper != nil && peer.Lane(lane) == peer.Calls && len(frame) > linkEnvelopeSize {
		return (*tamper)(from, frame)
	}
	rate, link := r.now().garbles, [2]int{int(from), lane}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.chance(rate) && peer.Lane(lane) != peer.Calls: // a call is lost only with its connection
		r.count("messages lost")
	case r.chance(rate):
		r.count("messages repeated")
		frames, r.late[link] = append(frames, frame), append(r.late[link], slices.Clone(frame))
	case r.chance(rate):
		r.count("messages reordered")
		r.late[link] = append(r.late[link], frame)
	default:
		frames = append(frames, frame)
	}
	r.late[link] = slices.DeleteFunc(r.late[link], func(old []byte) bool {
		due := r.chance(0.2)
		if due {
			frames = append(frames, old)
		}
		return due
	})
	return frames
}
