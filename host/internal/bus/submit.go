package bus

import (
	"context"
	"encoding/base32"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/feed"
)

// Submission is a message that is sent over the API.
type Submission struct {
	// To is a node, or nil for all.
	To    *uint64
	Topic string
	Body  []byte
	// Key is an idempotency key, or empty.
	Key string
}

// Submit sends a message and gives its id. If this node has taken it before under its key, nothing is sent.
//
// The id of a message with a key is made from the key and the content. So when a repeat goes to another node, which
// has no receipt and sends it again, the recipients know it by its id and drop it.
func (b *Bus) Submit(s Submission) (id string, replayed bool, err error) {
	m := Message{ID: NewID(), Topic: s.Topic, Body: s.Body}
	write := b.Writer.DoFor
	if s.Key != "" {
		receipt := s.receipt()
		m.ID = base32.StdEncoding.WithPadding(base32.NoPadding).EncodeToString(
			[]byte(feed.Digest([]byte(receipt.Key + receipt.Content))))
		// A repeat is answered even when the disk has no room for a new message.
		_, replayed, err = receipt.Find(b.Writer.Store)
		if replayed || err != nil {
			return m.ID, replayed, err
		}
		write = b.writeOnce(receipt, &replayed)
	}
	if s.To == nil {
		err = b.publish(write, m)
	} else {
		err = b.send(write, *s.To, b.Expiry, m)
	}
	return m.ID, replayed, err
}

func (s Submission) receipt() feed.Receipt {
	var to []byte
	if s.To != nil {
		to = codec.AppendUints(nil, *s.To)
	}
	content := append(codec.AppendBytes(codec.AppendBytes(nil, to), s.Topic), s.Body...)
	return feed.Receipt{Key: keyReceipt + feed.Digest([]byte(s.Key)), Content: feed.Digest(content)}
}

// writeOnce gives a writeFunc that stores a receipt with the change, or sets replayed if the receipt is there.
func (b *Bus) writeOnce(receipt feed.Receipt, replayed *bool) writeFunc {
	return func(ctx context.Context, user string, size int, apply func(*feed.Turn) error) error {
		return b.Writer.DoFor(ctx, user, size, func(t *feed.Turn) error {
			_, found, err := receipt.Find(t.Reader)
			if found || err != nil {
				*replayed = found
				return err
			}
			if err := apply(t); err != nil {
				return err
			}
			receipt.Stage(t, nil)
			return nil
		})
	}
}
