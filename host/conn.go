package host

import (
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// lingerTime is how long a client may go on sending a body after its request has been answered.
const lingerTime = 5 * time.Second

// apiConn is a client's connection to the API.
type apiConn struct {
	impatientConn
	listener *apiListener
	// mayBeSending is set while the latest request body has not been read to its end, as after a refusal.
	mayBeSending atomic.Bool
	// release gives back the connection's place, once its descriptor is closed.
	release  func()
	released sync.Once
}

// watchBody gives a copy of an HTTP/1 request whose body keeps mayBeSending up to date.
func (c *apiConn) watchBody(r *http.Request) *http.Request {
	c.mayBeSending.Store(true)
	watched := *r
	watched.Body = watchedBody{ReadCloser: r.Body, conn: c}
	return &watched
}

type watchedBody struct {
	io.ReadCloser
	conn *apiConn
}

func (b watchedBody) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	if errors.Is(err, io.EOF) {
		b.conn.mayBeSending.Store(false)
	}
	return n, err
}

// Close ends the connection without waiting. A socket that is closed while data still arrives answers with a
// reset, and the client then reports that in place of the reply. So the rest of a body is read first, and dropped,
// unless the node is stopping.
func (c *apiConn) Close() error {
	mayBeSending := c.mayBeSending.Swap(false)
	if !mayBeSending || c.listener.closed.Load() {
		return c.closeNow()
	}
	// If any of these steps fails, the client has gone or its time is over.
	_ = c.CloseWrite()
	timer := time.AfterFunc(lingerTime, func() { _ = c.closeNow() })
	go func() {
		defer timer.Stop()
		_ = c.SetReadDeadline(time.Time{})
		_, _ = io.Copy(io.Discard, c.TCPConn)
		_ = c.closeNow()
	}()
	return nil
}

func (c *apiConn) closeNow() error {
	err := c.TCPConn.Close()
	c.released.Do(c.release)
	return err
}

// impatientConn fails a write that the client takes nothing of for a while. The
// server's own WriteTimeout would also end a slow call or a live reader.
type impatientConn struct {
	*net.TCPConn
	timeout time.Duration
	// until is the deadline that Write has set, in Unix nanoseconds, or ownDeadline.
	until atomic.Int64
}

// ownDeadline marks that a handler has set one.
const ownDeadline = -1

func (c *impatientConn) SetWriteDeadline(t time.Time) error {
	if !t.IsZero() {
		c.until.Store(ownDeadline)
	} else if !c.until.CompareAndSwap(ownDeadline, 0) {
		return nil // Write's own stands
	}
	return c.TCPConn.SetWriteDeadline(t)
}

func (c *impatientConn) Write(data []byte) (written int, err error) {
	const piece = 64 << 10
	for n := 0; len(data) > 0 && err == nil; data, written = data[n:], written+n {
		// It is moved on only now and then, which spares most writes the cost.
		if now, until := time.Now(), c.until.Load(); until != ownDeadline && until < now.Add(c.timeout).UnixNano() {
			deadline := now.Add(c.timeout + c.timeout/8)
			c.until.Store(deadline.UnixNano())
			_ = c.TCPConn.SetWriteDeadline(deadline) // if it is closed, the write says so
		}
		n, err = c.TCPConn.Write(data[:min(len(data), piece)])
	}
	return written, err
}
