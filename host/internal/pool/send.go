package pool

import (
	"cmp"
	"encoding/json"
	"math"
	"slices"
	"unicode/utf8"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// posting runs an edit for a plugin, within the limits on its writes.
func (t *transaction) posting(edit func(post) error) error {
	if t.base == nil {
		return abi.CodeDenied
	}
	if err := edit(t.guest.runtime.newPost(t.guest.id, t.base, t.batch())); err != nil {
		return err
	}
	return t.checkWrites()
}

// enqueue leaves messages and timers more room than calls, so that a container whose
// callers have filled its outbox can still work through what it is sent.
func (t *transaction) enqueue(to Destination, payload []byte) error {
	times := int64(1)
	if t.call.Callback != abi.Call {
		times = 2
	}
	return t.posting(func(p post) error {
		if err := t.guest.outbox.admit(&t.sent, to, len(payload), times); err != nil {
			return err
		}
		return p.send(to, t.call.Trace, payload)
	})
}

// canReceive reports false if a pool is known to have no message callback.
func (t *transaction) canReceive(name string) bool {
	if name == t.guest.pool.Name {
		return t.guest.module.Exports(abi.Message)
	}
	p, err := t.guest.runtime.Pool(name)
	return err != nil || p.staged.Load() != nil || !p.Lacks(abi.Message)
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
	if !t.canReceive(m.Pool) {
		return abi.CodeNotFound
	}
	where := Destination{Source: wire.SourceContainer, Name: m.Pool, Pool: to.ID, Container: to.ContainerOf(m.Key)}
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
