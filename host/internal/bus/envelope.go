package bus

import (
	"crypto/ed25519"
	"crypto/rand"
	"time"

	"lukechampine.com/blake3"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/codec"
)

// Kind is what a message is for.
type Kind uint64

// The kinds.
const (
	Plain Kind = iota
	Request
	Reply
	// Echo is a copy for readers alone: another node or a plugin passes it to subscribed pools.
	Echo
)

// Message is an envelope's payload. Its ID is the same in each envelope that carries it.
type Message struct {
	ID    string
	Kind  Kind
	Topic string
	// Answers is the ID of the request, in a Reply.
	Answers string
	Body    []byte
}

// Received is a message in this node's inbox.
type Received struct {
	Message
	From     uint64
	Position uint64
	Time     time.Time
}

func (m Message) encode(dst []byte) []byte {
	dst = codec.AppendUints(dst, uint64(m.Kind))
	for _, text := range [...]string{m.ID, m.Topic, m.Answers} {
		dst = codec.AppendBytes(dst, text)
	}
	return append(dst, m.Body...)
}

func decodeMessage(d *codec.Decoder) Message {
	m := Message{Kind: Kind(d.Uint()), ID: string(d.Bytes()), Topic: string(d.Bytes()), Answers: string(d.Bytes())}
	m.Body, d.Rest = d.Rest, nil
	return m
}

// refusal is why an envelope was not taken, as one word.
type refusal string

func (r refusal) Error() string { return "refused: " + string(r) }

const (
	errMalformed    refusal = "malformed"
	errMisaddressed refusal = "misaddressed"
	errForged       refusal = "bad_signature"
	errAltered      refusal = "wrong_id"
	errTooLarge     refusal = "too_large"
	errReplayed     refusal = "replayed_nonce"
	errStale        refusal = "stale_sequence"
	errStrayReply   refusal = "stray_reply"
)

type nonce [24]byte

// envelope is one sending of a message. A repeat gets a new nonce and sequence.
type envelope struct {
	recipient, sequence uint64
	nonce               nonce
	payloadID           [32]byte
	signature           [ed25519.SignatureSize]byte
	payload             []byte
}

func seal(key ed25519.PrivateKey, cluster string, recipient, sequence uint64, payload []byte) envelope {
	e := envelope{recipient: recipient, sequence: sequence, payload: payload, payloadID: blake3.Sum256(payload)}
	_, _ = rand.Read(e.nonce[:]) // documented never to fail
	copy(e.signature[:], ed25519.Sign(key, e.signed(cluster)))
	return e
}

// signed starts with words of its own, since the same key signs TLS handshakes.
func (e envelope) signed(cluster string) []byte {
	return e.appendHeader(codec.AppendBytes([]byte("meshhost bus envelope\x00"), cluster))
}

func (e envelope) appendHeader(dst []byte) []byte {
	return append(append(codec.AppendUints(dst, e.recipient, e.sequence), e.nonce[:]...), e.payloadID[:]...)
}

func (e envelope) encode(dst []byte) []byte {
	return codec.AppendBytes(append(e.appendHeader(dst), e.signature[:]...), e.payload)
}

func decodeEnvelope(d *codec.Decoder) envelope {
	e := envelope{recipient: d.Uint(), sequence: d.Uint()}
	for _, field := range [][]byte{e.nonce[:], e.payloadID[:], e.signature[:]} {
		copy(field, d.Take(len(field)))
	}
	e.payload = d.Bytes()
	return e
}

// open checks all that can be checked without the store.
func (e envelope) open(sender ed25519.PublicKey, cluster string, self uint64) (Message, error) {
	d := codec.Decoder{Rest: e.payload}
	m := decodeMessage(&d)
	switch {
	case len(sender) != ed25519.PublicKeySize || !ed25519.Verify(sender, e.signed(cluster), e.signature[:]):
		return m, errForged
	case e.recipient != self:
		return m, errMisaddressed
	case blake3.Sum256(e.payload) != e.payloadID:
		return m, errAltered
	case d.Err != nil || m.Kind > Echo || m.ID == "":
		return m, errMalformed
	case len(m.Body) > abi.MaxMessageSize || max(len(m.ID), len(m.Topic), len(m.Answers)) > abi.MaxNameSize:
		return m, errTooLarge
	}
	return m, nil
}
