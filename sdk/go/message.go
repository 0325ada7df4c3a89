package meshhost

import (
	"time"

	"github.com/meshhost/meshhost/abi"
)

type (
	// Outgoing is a message for the container of a Key, in a Pool or, if that is empty, in this one.
	Outgoing = abi.Outgoing
	// Message is one from a container, or from a topic or stream that the pool subscribes to.
	Message = abi.Delivery
)

// Timer is a durable timer that is due.
type Timer struct {
	Name    string
	Due     time.Time
	Payload []byte
}

// OnMessage registers what takes messages. Each takes effect once. One that fails is tried
// again under the pool's retry policy, and then becomes a dead letter; [Permanent] and [RetryAfter]
// change that for one failure. A reply goes to whoever made a bus request.
func OnMessage(f func(*Context, Message) (reply []byte, err error)) {
	callbacks[abi.Message] = decoding(f)
}

// OnTimer registers what runs when a timer is due. Failures are treated as in OnMessage.
func OnTimer(f func(*Context, Timer) error) {
	onRecord(abi.Timer, func(c *Context, t abi.DueTimer) error { return f(c, Timer{t.Name, time.Unix(0, t.Due), t.Payload}) })
}

func asError(code abi.Code) error {
	if code == abi.CodeOK {
		return nil
	}
	return code
}

// Send sends a message if the call commits. It needs the pool in allow.send, even its own.
func (c *Context) Send(m Outgoing) error { return asError(c.host.Send(m)) }

// Publish publishes to a topic if the call commits. It needs the topic in allow.publish.
func (c *Context) Publish(topic string, body []byte) error {
	return asError(c.host.Publish(abi.Publication{Kind: "topic", Name: topic, Body: body}))
}

// Append appends to a stream if the call commits. It needs stream:NAME in allow.publish.
func (c *Context) Append(stream string, body []byte) error {
	return asError(c.host.Publish(abi.Publication{Kind: "stream", Name: stream, Body: body}))
}

// SetTimer sets the container's timer of that name, in place of any that it has.
func (c *Context) SetTimer(name string, due time.Time, payload []byte) error {
	// Nanoseconds reach only from 1678 to 2262, and Sub stops at the nearer of those.
	return asError(c.host.SetTimer(abi.DueTimer{Name: name, Due: int64(due.Sub(time.Unix(0, 0))), Payload: payload}))
}

// CancelTimer removes a timer, if it is there.
func (c *Context) CancelTimer(name string) { c.host.CancelTimer(name) }
