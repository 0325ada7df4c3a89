package peer

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	maxRequestSize = 32 << 20
	// maxRequestSilence is how long an answer is awaited from a node that is dead, or whose links have timed out.
	maxRequestSilence = 5 * time.Second
)

type requestHandler func(ctx context.Context, from Identity, body json.RawMessage) (any, error)

// envelope is a request or its answer.
type envelope struct {
	Name  string          `json:"name,omitempty"`
	Body  json.RawMessage `json:"body,omitempty"`
	Error *wire.Error     `json:"error,omitempty"`
}

// Request is a rare question from one node to another, asked in JSON on a
// connection of its own. Its value is its name.
type Request[In, Out any] string

// JoinRequest is the name of the one request that a node without an id may make.
const JoinRequest = "join"

// Handle sets who answers. The context ends when the asker hangs up.
func (r Request[In, Out]) Handle(m *Mesh, handle func(ctx context.Context, from Identity, in In) (Out, error)) {
	m.onRequest[string(r)] = func(ctx context.Context, from Identity, body json.RawMessage) (any, error) {
		var in In
		if err := json.Unmarshal(body, &in); err != nil {
			return nil, wire.Errorf(wire.Invalid, "the %s request is malformed: %v", r, err)
		}
		return handle(ctx, from, in)
	}
}

// Ask asks a member, which may be this node. The error is unavailable if the request was never sent.
// It waits for as long as the answer takes, unless the member falls silent, stays dead or is started anew.
func (r Request[In, Out]) Ask(ctx context.Context, m *Mesh, node uint64, in In) (out Out, err error) {
	if self := m.Self(); node == self.Node {
		body, err := json.Marshal(in)
		if err != nil {
			return out, err
		}
		answer, err := m.onRequest[string(r)](ctx, self, body)
		out, _ = answer.(Out)
		return out, err
	}
	c, err := m.dial(ctx, m.Lookup(node).Address, node, Requests)
	if err != nil {
		return out, wire.Errorf(wire.Unavailable, "can't reach node %d: %v", node, err)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() { cancel(m.awaitLoss(ctx, c.Peer)) }()
	return r.exchange(ctx, c, in)
}

// awaitLoss returns once ctx ends or a peer can no longer be expected to answer, with the reason. A request's own
// connection can't tell that: it is quiet while the peer works, and just as quiet after the peer has lost power.
func (m *Mesh) awaitLoss(ctx context.Context, asked Identity) error {
	ticker := time.NewTicker(keepAlive)
	defer ticker.Stop()
	// Ticks are counted, and not time, so that a pause of this node is not held against the peer.
	for silent := time.Duration(0); silent < maxRequestSilence; silent += keepAlive {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		}
		if m.Lookup(asked.Node).Generation > asked.Generation {
			return errors.New("it was started anew")
		}
		heard := m.Linked(asked.Node) || m.node(asked.Node).silence() < linkTimeout
		dead := m.config.Dead != nil && m.config.Dead(asked.Node)
		if heard && !dead {
			silent = 0
		}
	}
	return errors.New("it is dead, or has fallen silent")
}

// AskAt asks whoever is at an address, and tells who that was. Only ctx limits the wait.
func (r Request[In, Out]) AskAt(ctx context.Context, m *Mesh, address string, in In) (out Out, who Identity, err error) {
	c, err := m.dial(ctx, address, 0, Requests)
	if err != nil {
		return out, who, err
	}
	out, err = r.exchange(ctx, c, in)
	return out, c.Peer, err
}

func (r Request[In, Out]) exchange(ctx context.Context, c *Conn, in In) (out Out, err error) {
	defer c.Close()
	defer context.AfterFunc(ctx, c.Close)()
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	var answer envelope
	err = c.writeJSON(envelope{Name: string(r), Body: body})
	if err == nil {
		err = c.readJSON(maxRequestSize, &answer)
	}
	if err != nil {
		return out, wire.Errorf(wire.OutcomeUnknown, "node %d did not answer: %v", c.Peer.Node, cmp.Or(context.Cause(ctx), err))
	}
	if answer.Error != nil {
		return out, answer.Error
	}
	return out, json.Unmarshal(answer.Body, &out)
}

func (m *Mesh) answer(c *Conn) error {
	var request, answer envelope
	if err := c.tls.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return err
	}
	if err := c.readJSON(maxRequestSize, &request); err != nil {
		return err
	}
	if err := c.tls.SetDeadline(time.Time{}); err != nil {
		return err
	}
	handle := m.onRequest[request.Name]
	if handle == nil || c.Peer.Node == 0 && request.Name != JoinRequest {
		return c.writeJSON(envelope{Error: wire.AsError(wire.Errorf(wire.NotFound, "there is no request %.40q", request.Name))})
	}
	ctx, cancel := context.WithCancel(m.ctx)
	defer cancel()
	m.tasks.Go(func() {
		_, _ = c.reader.ReadByte() // nothing more comes but the end
		cancel()
	})
	out, err := handle(ctx, c.Peer, request.Body)
	if err == nil {
		answer.Body, err = json.Marshal(out)
	}
	if err != nil {
		answer.Error = wire.AsError(err)
	}
	return c.writeJSON(answer)
}
