package registry

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	maxSignalSize = 64 << 10
	// A socket's queue holds this many messages, or ends with the one that reaches this size.
	queueCount, queueSize = 256, 256 << 10
	// A socket is closed if it takes nothing, or leaves a ping unanswered, for writeTimeout.
	writeTimeout = 10 * time.Second
	pingPause    = 30 * time.Second
)

type socket struct {
	peer, credential string
	since            int64
	queue            chan []byte
	queued           atomic.Int64
	// end takes a websocket.CloseError to close with.
	end context.CancelCauseFunc
}

// Signal serves a WebSocket until it, or ctx, ends.
func (s *Service) Signal(ctx context.Context, who access.Caller, w http.ResponseWriter, r *http.Request) error {
	c := &socket{peer: who.PeerID(), credential: who.ID, queue: make(chan []byte, queueCount)}
	ctx, c.end = context.WithCancelCause(ctx)
	defer c.end(nil)
	// It is listed first, so that a client which has connected can be signalled at once.
	if err := s.sockets.add(c, s.broadcast); err != nil {
		return err
	}
	unlist := sync.OnceFunc(func() { s.sockets.remove(c, s.broadcast) })
	defer unlist()
	// Any origin will do, since the credential is in the URL and not a cookie.
	conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{InsecureSkipVerify: true})
	if err != nil {
		return nil //nolint:nilerr // Accept has answered
	}
	conn.SetReadLimit(maxSignalSize)
	var pumps sync.WaitGroup
	defer pumps.Wait()
	pumps.Go(func() { c.end(s.read(c, conn)) })
	pumps.Go(func() { c.end(s.write(ctx, c, conn)) })
	s.check(c) // it may have been revoked before it was listed
	<-ctx.Done()
	unlist()
	why := websocket.CloseError{Code: websocket.StatusGoingAway, Reason: "the node is stopping, or the connection failed"}
	errors.As(context.Cause(ctx), &why)
	_ = conn.Close(why.Code, why.Reason) // the other end may be gone
	return nil
}

// check ends a socket whose credential is no longer good.
func (s *Service) check(c *socket) bool {
	_, err := s.Access.ByID(c.credential)
	if err != nil {
		c.end(websocket.CloseError{Code: websocket.StatusPolicyViolation, Reason: err.Error()})
	}
	return err == nil
}

func (s *Service) watchCredentials(ctx context.Context) {
	for ctx.Err() == nil {
		catalog := s.Control.Catalog()
		for _, c := range s.sockets.all() {
			s.check(c)
		}
		select {
		case <-catalog.Replaced():
		case <-ctx.Done():
		}
	}
}

func (s *Service) read(c *socket, conn *websocket.Conn) error {
	for {
		_, data, err := conn.Read(context.Background())
		var m wire.Signal
		switch {
		case err != nil || !s.check(c):
			return err
		case wire.CheckDepth(data) != nil:
			s.Metrics.Refuse("signal", "too_deep")
		case json.Unmarshal(data, &m) != nil:
			s.Metrics.Refuse("signal", "malformed")
		case m.PeerID != c.peer:
			s.Metrics.Refuse("signal", "forged")
		case m.Type == "register":
			list, _ := json.Marshal(map[string][]string{"peers": s.sockets.peers(c.peer)}) // text can't fail
			s.enqueue(c, wire.Signal{Type: "peer_list", PeerID: "registry", Target: c.peer, Payload: list})
		case m.Type == "offer" || m.Type == "answer" || m.Type == "ice_candidate":
			if local, node := s.sockets.find(m.Target); local != nil || node == 0 {
				s.enqueue(local, m)
			} else if s.Router.Mesh.Send(node, peer.Registry, news{Signal: &m}.encode()) != nil {
				s.Metrics.Refuse("signal", "unreachable")
			}
		}
	}
}

// enqueue drops what does not fit, so that a flood costs its target nothing but those messages.
func (s *Service) enqueue(c *socket, m wire.Signal) {
	if c == nil {
		s.Metrics.Refuse("signal", "unreachable")
		return
	}
	// It is encoded anew, so that the receiver can't read another sender from it than the node did.
	if data, _ := json.Marshal(m); c.queued.Load() < queueSize {
		select {
		case c.queue <- data:
			c.queued.Add(int64(len(data)))
			return
		default:
		}
	}
	s.Metrics.Refuse("signal", "slow_subscriber")
}

func (s *Service) write(ctx context.Context, c *socket, conn *websocket.Conn) (err error) {
	ping := time.NewTicker(pingPause)
	defer ping.Stop()
	for err == nil {
		step := conn.Ping
		select {
		case data := <-c.queue:
			c.queued.Add(-int64(len(data)))
			step = func(ctx context.Context) error { return conn.Write(ctx, websocket.MessageText, data) }
		case <-ping.C:
			s.check(c)
		case <-ctx.Done():
			return nil
		}
		limit, cancel := context.WithTimeout(context.Background(), writeTimeout)
		err = step(limit)
		cancel()
	}
	return err
}
