package stream

import (
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
)

// A message carries the digest of its idempotency key, and each node that delivers it stores a receipt. So a repeat is
// recognised wherever the message has arrived. The receipt is the message without its body, and outlives a deletion.

func newReceipt(name, keyDigest string, body []byte) feed.Receipt {
	return feed.Receipt{Key: keyReceipt + name + "\x00" + keyDigest, Content: feed.Digest(body)}
}

// findAppended gives the message that was appended under a receipt's key, or nil. The zero receipt has none.
func findAppended(db store.Reader, receipt feed.Receipt, body []byte) (*dag.Message, error) {
	if receipt.Key == "" {
		return nil, nil
	}
	result, found, err := receipt.Find(db)
	if err != nil || !found {
		return nil, err
	}
	m, err := dag.Decode(result)
	if err != nil {
		return nil, err
	}
	m.Body = body
	return m, nil
}

// stageReceipt stores a message's receipt. If both sides of a partition have used the key, the first to arrive stands.
func stageReceipt(t *feed.Turn, receipt feed.Receipt, m *dag.Message) {
	_, taken, err := t.Reader.Get(receipt.Key)
	if err != nil {
		t.Fail(err)
		return
	}
	if !taken {
		header := *m
		header.Body = nil
		receipt.Stage(t, header.Encode())
	}
}
