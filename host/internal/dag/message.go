package dag

import (
	"bytes"
	"encoding/hex"
	"slices"
	"strings"
	"unicode/utf8"

	"lukechampine.com/blake3"

	"github.com/meshhost/meshhost/host/internal/codec"
)

// Bounds of a message.
const (
	MaxBody    = 1 << 20
	MaxParents = 256
	// MaxLamport is the first number that JSON can't carry exactly. No message has it.
	MaxLamport = 1 << 53
	// MaxClock bounds the times that are taken from a peer without their messages, so that room is left for new ones.
	MaxClock    = MaxLamport / 2
	maxNameSize = 256
)

// ID is the BLAKE3 hash of a message's content.
type ID [32]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Ref names a message. With its author and Lamport time, a node can tell that it
// has been delivered long after it has forgotten the message.
type Ref struct {
	ID      ID
	Author  string
	Lamport uint64
}

// Message is a node of the graph. Each of an author's descends from the one before.
type Message struct {
	Ref
	Stream string
	// Sender is the node on which it was made, and Origin the container that asked for that, if any.
	Sender  uint64
	Origin  string
	Parents []Ref
	Body    []byte
	// KeyDigest stands for the idempotency key of an append over the API, which has no Origin.
	// Peer protocol 1 does not know it.
	KeyDigest string
}

// keyMarker starts a KeyDigest, which is encoded in place of the Origin. No pool's name starts so.
const keyMarker = "\x00"

// Seal puts the parents in order and gives the message its ID.
func (m *Message) Seal() *Message {
	slices.SortFunc(m.Parents, func(a, b Ref) int { return bytes.Compare(a.ID[:], b.ID[:]) })
	m.ID = m.hash()
	return m
}

func (m *Message) hash() ID { return blake3.Sum256(m.Encode()[len(m.ID):]) }

// Append encodes the Ref.
func (r Ref) Append(dst []byte) []byte {
	return codec.AppendUints(codec.AppendBytes(append(dst, r.ID[:]...), r.Author), r.Lamport)
}

// DecodeRef reads what Append wrote.
func DecodeRef(d *codec.Decoder) (r Ref) {
	copy(r.ID[:], d.Take(len(r.ID)))
	r.Author, r.Lamport = string(d.Bytes()), d.Uint()
	return r
}

// Encode gives the ID and then the content.
func (m *Message) Encode() []byte {
	data := m.Append(make([]byte, 0, 128+48*len(m.Parents)+len(m.Body)))
	origin := m.Origin
	if m.KeyDigest != "" {
		origin = keyMarker + m.KeyDigest
	}
	data = codec.AppendBytes(codec.AppendBytes(data, m.Stream), origin)
	data = codec.AppendUints(data, m.Sender, uint64(len(m.Parents)))
	for _, parent := range m.Parents {
		data = parent.Append(data)
	}
	return append(data, m.Body...)
}

// Decode reads what Encode wrote. It is Add that checks the result.
func Decode(data []byte) (*Message, error) {
	d := codec.Decoder{Rest: data}
	m := &Message{Ref: DecodeRef(&d), Stream: string(d.Bytes()), Origin: string(d.Bytes()), Sender: d.Uint()}
	if digest, isKey := strings.CutPrefix(m.Origin, keyMarker); isKey && digest != "" {
		m.Origin, m.KeyDigest = "", digest
	}
	for count := d.Uint(); count > 0 && d.Err == nil; count-- {
		if m.Parents = append(m.Parents, DecodeRef(&d)); len(m.Parents) > MaxParents {
			return nil, ErrTooLarge
		}
	}
	if m.Body = d.Rest; d.Err != nil {
		return nil, ErrMalformed
	}
	return m, nil
}

func validAuthor(name string) bool { return len(name) <= maxNameSize && utf8.ValidString(name) }

func (m *Message) check() error {
	longestName := max(len(m.Author), len(m.Origin), len(m.KeyDigest))
	if len(m.Body) > MaxBody || len(m.Parents) > MaxParents || longestName > maxNameSize {
		return ErrTooLarge
	}
	if !validAuthor(m.Author) {
		return ErrMalformed
	}
	for i, parent := range m.Parents {
		switch {
		case parent.ID == m.ID, i > 0 && bytes.Compare(m.Parents[i-1].ID[:], parent.ID[:]) >= 0, len(parent.Author) > maxNameSize:
			return ErrParents
		case parent.Lamport >= m.Lamport:
			return ErrLamport
		}
	}
	switch {
	case m.Lamport == 0 || m.Lamport >= MaxLamport:
		return ErrLamport
	case m.ID != m.hash():
		return ErrWrongID
	}
	return nil
}
