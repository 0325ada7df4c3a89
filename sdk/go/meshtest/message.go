package meshtest

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/meshhost/meshhost/abi"
	meshhost "github.com/meshhost/meshhost/sdk/go"
)

// Publication is a message for a topic, a stream or the journal, as its Kind says.
type Publication = abi.Publication

// Deliver runs the message callback, and gives its reply.
func (h *Host) Deliver(m meshhost.Message) (string, error) {
	output, err := h.expect(abi.Message, m.Key, abi.Marshal(&m))
	return string(output), err
}

// Fire runs the timers that are due by now, earliest first, up to the first that fails.
// That one stays set, unless its failure is permanent: a node would have made it a dead letter.
func (h *Host) Fire(now time.Time) error {
	for _, listed := range slices.SortedFunc(maps.Values(h.Timers), func(a, b meshhost.Timer) int { return a.Due.Compare(b.Due) }) {
		t, set := h.Timers[listed.Name]
		if !set || t.Due.After(now) {
			continue
		}
		delete(h.Timers, t.Name)
		if _, err := h.expect(abi.Timer, "", abi.Marshal(&abi.DueTimer{Name: t.Name, Due: t.Due.UnixNano(), Payload: t.Payload})); err != nil {
			if _, permanent := errors.AsType[*meshhost.PermanentError](err); !permanent {
				h.Timers[t.Name] = t
			}
			return err
		}
	}
	return nil
}

// expect runs a callback that the plugin must have.
func (h *Host) expect(callback abi.Callback, key string, input []byte) ([]byte, error) {
	if err := h.start(); err != nil {
		return nil, err
	}
	output, handled, err := h.run(callback, callback.String(), key, input)
	if err == nil && !handled {
		err = fmt.Errorf("the plugin has no %s callback", callback)
	}
	return output, err
}

// post keeps something for when the transaction commits, unless it is too large.
func (t *transaction) post(name string, size, limit int, commit func()) abi.Code {
	if t.stateless {
		return abi.CodeDenied
	} else if len(name) > abi.MaxNameSize || size > limit {
		return abi.CodeTooLarge
	}
	t.posted = append(t.posted, commit)
	return abi.CodeOK
}

func (t *transaction) Send(m abi.Outgoing) abi.Code {
	m.Body = slices.Clone(m.Body)
	return t.post(m.Topic, len(m.Body), abi.MaxMessageSize, func() { t.host.Sent = append(t.host.Sent, m) })
}

func (t *transaction) Publish(m abi.Publication) abi.Code {
	m.Body = slices.Clone(m.Body)
	return t.post(m.Name, len(m.Body), abi.MaxMessageSize, func() { t.host.Published = append(t.host.Published, m) })
}

func (t *transaction) SetTimer(set abi.DueTimer) abi.Code {
	timer := meshhost.Timer{Name: set.Name, Due: time.Unix(0, set.Due), Payload: slices.Clone(set.Payload)}
	return t.post(set.Name, len(set.Payload), abi.MaxTimerPayload, func() { t.host.Timers[set.Name] = timer })
}

func (t *transaction) CancelTimer(name string) {
	_ = t.post(name, 0, 0, func() { delete(t.host.Timers, name) })
}
