package pool

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"math"
	"slices"
	"unicode/utf8"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Bounds of one container.
const (
	maxOutbox     = 10_000
	maxOutboxSize = 64 << 20
	maxTimers     = 100_000
)

// sourceDead is the Destination of what a container has given up on.
const sourceDead = "dead"

// Destination is where a run of a container's messages goes, in order.
type Destination struct {
	// Source is one of wire's, or else the messages are dead letters.
	Source string
	// Name is that of the pool, the topic or the stream.
	Name      string
	Pool      control.PoolID
	Container int
}

func (d Destination) key() string {
	data := codec.AppendBytes(codec.AppendBytes(nil, d.Source), d.Name)
	return string(codec.AppendUints(data, uint64(d.Pool.Major), uint64(d.Pool.Minor), uint64(d.Container)))
}

func decodeDestination(key string) Destination {
	d := codec.Decoder{Rest: []byte(key)}
	return Destination{string(d.Bytes()), string(d.Bytes()), control.PoolID{Major: uint32(d.Uint()), Minor: uint32(d.Uint())}, int(d.Uint())}
}

// tally counts a container's messages and timers. Sent never falls, and numbers the messages.
type tally struct{ sent, waiting, waitingSize, timers uint64 }

// post edits a container's outbox and timers within a transaction.
type post struct {
	id      containerID
	state   store.Reader // which sees changes
	changes *store.Batch
}

func newPost(id containerID, base store.Reader, changes *store.Batch) post {
	return post{id, store.Overlay{Changes: changes, Base: base}, changes}
}

// count changes the tally, unless edit refuses.
func (p post) count(edit func(*tally) error) error {
	data, found, err := p.state.Get(p.id.key(partTally))
	var t tally
	if d := (codec.Decoder{Rest: data}); found {
		t = tally{d.Uint(), d.Uint(), d.Uint(), d.Uint()}
		err = d.Err
	}
	if err == nil {
		err = edit(&t)
	}
	if err == nil {
		p.changes.Put(p.id.key(partTally), codec.AppendUints(nil, t.sent, t.waiting, t.waitingSize, t.timers))
	}
	return err
}

// send lets the outbox fill to some times its limits.
func (p post) send(to Destination, trace string, payload []byte, times uint64) error {
	return p.count(func(t *tally) error {
		if t.waiting >= times*maxOutbox || t.waitingSize+uint64(len(payload)) > times*maxOutboxSize {
			return wire.Errorf(wire.Overloaded, "the container has %d messages that are not delivered yet; try again shortly", t.waiting)
		}
		t.sent, t.waiting, t.waitingSize = t.sent+1, t.waiting+1, t.waitingSize+uint64(len(payload))
		p.changes.Put(p.id.key(partOutbox)+to.key()+feed.Number(t.sent), append(codec.AppendBytes(nil, trace), payload...))
		return nil
	})
}

// timer is a durable one. It has a key by its name, and one by when it is next due.
type timer struct {
	abi.DueTimer
	next     int64 // Due, or later after a failure
	attempts uint64
}

func (p post) dueKey(next int64, name string) string {
	return p.id.key(partDue) + feed.Number(uint64(next)) + name
}

func (p post) decodeTimer(item store.Item) (timer, error) {
	key, d := item.Key[len(p.id.key(partDue)):], codec.Decoder{Rest: item.Value}
	t := timer{DueTimer: abi.DueTimer{Name: key[8:], Due: int64(d.Uint())}, next: int64(binary.BigEndian.Uint64([]byte(key))), attempts: d.Uint()}
	t.Payload = d.Rest
	return t, d.Err
}

func (p post) cancelTimer(name string) error {
	next, found, err := p.state.Get(p.id.key(partTimer) + name)
	if !found {
		return err
	}
	p.changes.Delete(p.id.key(partTimer) + name)
	p.changes.Delete(p.id.key(partDue) + string(next) + name)
	return p.count(func(t *tally) error { t.timers--; return nil })
}

func (p post) setTimer(set timer) error {
	if err := p.cancelTimer(set.Name); err != nil {
		return err
	}
	return p.count(func(t *tally) error {
		if t.timers++; t.timers > maxTimers {
			return wire.Errorf(wire.TooLarge, "the container has %d timers, which is the limit", maxTimers)
		}
		p.changes.Put(p.id.key(partTimer)+set.Name, []byte(feed.Number(uint64(set.next))))
		p.changes.Put(p.dueKey(set.next, set.Name), append(codec.AppendUints(nil, uint64(set.Due), set.attempts), set.Payload...))
		return nil
	})
}

// posting runs an edit for a plugin, within the limits on its writes.
func (t *transaction) posting(edit func(post) error) error {
	if t.base == nil {
		return abi.CodeDenied
	}
	return cmp.Or(edit(newPost(t.guest.id, t.base, t.batch())), t.checkWrites())
}

// enqueue leaves messages and timers more room than calls, so that a container whose
// callers have filled its outbox can still work through what it is sent.
func (t *transaction) enqueue(to Destination, payload []byte) error {
	times := uint64(1)
	if t.call.Callback != abi.Call {
		times = 2
	}
	return t.posting(func(p post) error { return p.send(to, t.call.Trace, payload, times) })
}

func (t *transaction) Send(m abi.Outgoing) error {
	m.Pool = cmp.Or(m.Pool, t.guest.pool.Name)
	to := t.guest.runtime.config.Control.Catalog().Pools[m.Pool]
	switch {
	case !slices.ContainsFunc(t.guest.pool.Spec.Allow.Send, func(pattern string) bool { return wire.Matches(pattern, m.Pool) }):
		return abi.CodeDenied
	case m.Pool == t.guest.pool.Name:
		to = t.guest.pool // which a rehearsal does not find in the catalog
	case to == nil || control.IsSystem(m.Pool):
		return abi.CodeNotFound
	}
	if len(m.Body) > abi.MaxMessageSize || len(m.Key) > abi.MaxCallKeySize || len(m.Topic) > abi.MaxNameSize {
		return abi.CodeTooLarge
	}
	where := Destination{wire.SourceContainer, m.Pool, to.ID, to.ContainerOf(m.Key)}
	return t.enqueue(where, abi.Marshal(&m))
}

func (t *transaction) Publish(m abi.Publication) error {
	if m.Kind == wire.SourceJournal {
		return t.record(m.Body)
	}
	check := map[string]func(string) error{wire.SourceTopic: wire.CheckTopic, wire.SourceStream: wire.CheckStream}[m.Kind]
	switch {
	case !t.guest.pool.Spec.Allow.Publish.Has(m.Kind, m.Name):
		return abi.CodeDenied
	case check(m.Name) != nil:
		return abi.CodeInvalid
	case len(m.Body) > abi.MaxMessageSize:
		return abi.CodeTooLarge
	}
	if admit := t.guest.runtime.config.AdmitStream; admit != nil && m.Kind == wire.SourceStream {
		if err := admit(t.guest.pool.ID, m.Name); err != nil {
			return err
		}
	}
	return t.enqueue(Destination{Source: m.Kind, Name: m.Name}, append([]byte{}, m.Body...))
}

// record gives an event its time now, since it may be carried to the journal more than once.
func (t *transaction) record(text []byte) error {
	if !t.guest.pool.Spec.Allow.Journal {
		return abi.CodeDenied
	}
	event, err := document.DecodeEvent(text, t.guest.runtime.Now())
	if wire.CodeOf(err) == wire.TooLarge {
		return abi.CodeTooLarge
	} else if err != nil || !utf8.Valid(text) {
		return abi.CodeInvalid
	}
	if text, err = json.Marshal(event); err != nil {
		return err
	}
	return t.enqueue(Destination{Source: wire.SourceJournal}, text)
}

func (t *transaction) SetTimer(set abi.DueTimer) error {
	if len(set.Name) > abi.MaxNameSize || len(set.Payload) > abi.MaxTimerPayload {
		return abi.CodeTooLarge
	}
	set.Due = min(max(set.Due, 0), math.MaxInt64-1)
	return t.posting(func(p post) error { return p.setTimer(timer{DueTimer: set, next: set.Due}) })
}

func (t *transaction) CancelTimer(name string) error {
	if len(name) > abi.MaxNameSize {
		return nil
	}
	return t.posting(func(p post) error { return p.cancelTimer(name) })
}
