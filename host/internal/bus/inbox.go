package bus

import (
	"cmp"
	"errors"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A frame starts with one of these bytes.
const (
	frameEnvelopes = 1
	// frameReceipt has the sequence of the last envelope that is stored.
	frameReceipt = 2
)

// Receive takes a frame from a peer. An envelope that is refused is counted, and
// ends its frame, so that none behind it gets ahead.
func (b *Bus) Receive(from uint64, frame []byte) {
	d := &codec.Decoder{Rest: frame}
	var err error
	switch d.Uint() {
	case frameReceipt:
		b.noteReceipt(from, d.Uint())
	case frameEnvelopes:
		err = b.receiveEnvelopes(from, d)
	default:
		err = errMalformed
	}
	if reason, refused := errors.AsType[refusal](err); refused {
		b.Metrics.Refuse("bus", string(reason))
	}
}

func (b *Bus) receiveEnvelopes(from uint64, d *codec.Decoder) (refused error) {
	var envelopes []envelope
	var messages []Message
	for key := b.KeyOf(from); len(d.Rest) > 0 && refused == nil; {
		e := decodeEnvelope(d)
		m, err := e.open(key, b.Cluster, b.Node)
		if refused = err; d.Err != nil {
			refused = errMalformed
		} else if err == nil {
			envelopes, messages = append(envelopes, e), append(messages, m)
		}
	}
	if len(envelopes) == 0 || b.Writer.Room() != nil {
		return refused
	}
	// The nonce, the mark and the message are stored together or not at all.
	var stored uint64
	err := b.Writer.Do(func(t *feed.Turn) error {
		for i, e := range envelopes {
			if err := b.store.admit(t, from, e.nonce, e.sequence); err != nil {
				return err
			}
			if err := b.accept(t, from, messages[i]); err != nil {
				return err
			}
			stored = e.sequence
		}
		return nil
	})
	if stored > 0 && wire.CodeOf(err) != wire.OutcomeUnknown {
		_ = b.Transmit(from, codec.AppendUints([]byte{frameReceipt}, stored)) // or the peer sends them again
	}
	return cmp.Or(err, refused)
}

// accept puts a message in the inbox, unless it has been there.
func (b *Bus) accept(t *feed.Turn, from uint64, m Message) error {
	if m.Kind == Reply {
		t.Then(func() { b.passReply(from, m) })
		return nil
	}
	if _, seen, err := t.Reader.Get(keySeen + m.ID); seen || err != nil {
		b.Metrics.Count("bus", "repeated", 1)
		return err
	}
	position := b.inbox.Append(t, m.encode(codec.AppendUints(nil, from)))
	// It outlasts the message's stay in the sender's outbox, and then among its dead letters.
	expires := clock.StoreExpiry(t.Now, max(b.Inbox.Age, b.Expiry+letterRetention))
	t.Add(store.Change{Item: store.Item{Key: keySeen + m.ID, Value: codec.AppendUints(nil, position), Expires: expires}})
	b.Metrics.Count("bus", "received", 1)
	return nil
}

func (b *Bus) passReply(from uint64, m Message) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if w, asked := b.waiting[m.Answers]; asked && w.peer == from {
		delete(b.waiting, m.Answers)
		w.reply <- m
	} else {
		b.Metrics.Refuse("bus", string(errStrayReply))
	}
}

// Tip tells how far the inbox has come.
func (b *Bus) Tip() *feed.Tip { return b.inbox.Tip() }

// Position gives a message's place in the inbox.
func (b *Bus) Position(id string) (uint64, error) {
	value, found, err := b.Writer.Store.Get(keySeen + id[:min(len(id), abi.MaxNameSize+1)])
	if err == nil && !found {
		err = wire.Errorf(wire.NotFound, "this node has received no message %.80q", id)
	}
	return (&codec.Decoder{Rest: value}).Uint(), err
}

// Read gives a page of the inbox past a position.
func (b *Bus) Read(after uint64, limit int) ([]Received, error) {
	entries, err := b.inbox.Read(after, limit, feed.PageSize)
	if err != nil {
		return nil, err
	}
	messages := make([]Received, len(entries))
	for i, e := range entries {
		messages[i], err = decodeReceived(e)
		if err != nil {
			return nil, err
		}
	}
	return messages, nil
}

// At gives the message at a position of the inbox, if it is still there.
func (b *Bus) At(position uint64) (m Received, found bool, err error) {
	e, found, err := b.inbox.Get(position)
	if err != nil || !found {
		return Received{}, false, err
	}
	m, err = decodeReceived(e)
	return m, err == nil, err
}

func decodeReceived(e feed.Entry) (Received, error) {
	d := &codec.Decoder{Rest: e.Value}
	m := Received{From: d.Uint(), Position: e.Position, Time: e.Time}
	m.Message = decodeMessage(d)
	return m, d.Err
}
