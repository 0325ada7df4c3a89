package wire

import (
	"encoding/base64"
	"encoding/binary"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// maxChannelSize is abi.MaxNameSize.
const maxChannelSize = 128

// CheckTopic refuses what can't name a topic.
func CheckTopic(name string) error { return CheckLabel("a topic", name) }

// The sources of a message.
const (
	SourceContainer = "container"
	SourceTopic     = "topic"
	SourceStream    = "stream"
)

// Channels lists topics and streams, as "topic:NAME", "stream:NAME", or a topic's
// bare name. A name that ends in * stands for all that start with the rest.
type Channels []string

func splitChannel(entry string) (source, pattern string) {
	if name, isStream := strings.CutPrefix(entry, SourceStream+":"); isStream {
		return SourceStream, name
	}
	return SourceTopic, strings.TrimPrefix(entry, SourceTopic+":")
}

// Matches reports whether a name, or a start of names that ends in *, stands for name.
func Matches(pattern, name string) bool {
	start, open := strings.CutSuffix(pattern, "*")
	return name == pattern || open && strings.HasPrefix(name, start)
}

// Has reports whether the list has that topic or stream.
func (c Channels) Has(source, name string) bool {
	return slices.ContainsFunc(c, func(entry string) bool {
		kind, pattern := splitChannel(entry)
		return kind == source && Matches(pattern, name)
	})
}

// Names reports whether the list has that topic or stream by its name, and not only by a wildcard.
func (c Channels) Names(source, name string) bool {
	return slices.ContainsFunc(c, func(entry string) bool {
		kind, pattern := splitChannel(entry)
		return kind == source && pattern == name
	})
}

// HasTopics reports whether the list has any.
func (c Channels) HasTopics() bool {
	return slices.ContainsFunc(c, func(entry string) bool { source, _ := splitChannel(entry); return source == SourceTopic })
}

// Check refuses an entry that could match nothing.
func (c Channels) Check() error {
	for _, entry := range c {
		check := CheckTopic
		source, pattern := splitChannel(entry)
		if source == SourceStream {
			check = CheckStream
		}
		if start, open := strings.CutSuffix(pattern, "*"); !open || start != "" {
			if err := check(start); err != nil {
				return err
			}
		}
	}
	return nil
}

// Payload is a message's body: as text if that is UTF-8, and otherwise in base64.
type Payload struct {
	Body       *string `json:"body,omitempty"`
	BodyBase64 []byte  `json:"body_base64,omitempty"`
}

// NewPayload wraps a body.
func NewPayload(body []byte) Payload {
	if utf8.Valid(body) {
		return Payload{Body: new(string(body))}
	}
	return Payload{BodyBase64: body}
}

// Bytes gives the body.
func (p Payload) Bytes() []byte {
	if p.Body != nil {
		return []byte(*p.Body)
	}
	return p.BodyBase64
}

// Check refuses a payload that is given in both ways.
func (p Payload) Check() error {
	if p.Body != nil && p.BodyBase64 != nil {
		return Errorf(Invalid, "give body or body_base64, not both")
	}
	return nil
}

// Outgoing is the body of a send, a request or a reply on the bus.
type Outgoing struct {
	// To is a node. A send without one goes to all.
	To    *uint64 `json:"to,omitempty"`
	Topic string  `json:"topic,omitempty"`
	Payload
	// Timeout is a request's.
	Timeout Duration `json:"timeout,omitempty"`
	// ID is that of the request, in a reply.
	ID string `json:"id,omitempty"`
}

// BusMessage is one that a node has received. Seq is its place there.
type BusMessage struct {
	ID    string `json:"id"`
	From  uint64 `json:"from"`
	Topic string `json:"topic"`
	Payload
	// Request says that its sender waits for a reply.
	Request bool      `json:"request,omitempty"`
	Seq     uint64    `json:"seq,omitempty"`
	Time    time.Time `json:"time,omitzero"`
	// Cursor is the place past this message. The last message of a page has it, and an event has it as its id.
	Cursor string `json:"cursor,omitempty"`
}

// CursorPrefix starts every cursor. No message's id starts so.
const CursorPrefix = "at."

// IsCursor tells a cursor from a message's id or position.
func IsCursor(text string) bool { return strings.HasPrefix(text, CursorPrefix) }

// CursorNode gives the node that gave a cursor out, or 0 if the text is no cursor.
func CursorNode(text string) uint64 {
	encoded, isCursor := strings.CutPrefix(text, CursorPrefix)
	data, err := base64.RawURLEncoding.DecodeString(encoded)
	if !isCursor || err != nil {
		return 0
	}
	node, _ := binary.Uvarint(data)
	return node
}

// The limits of a page of messages, which the first release has too.
const (
	DefaultPage, MaxPage = 1000, 100_000
	// MaxPageSize is the size of the bodies at which a page ends, whatever its limit.
	MaxPageSize = 16 << 20
)

// HeaderRefused has the error's code on a live reader's refusal, whose status is 200 so that a browser tries again.
const HeaderRefused = "Meshhost-Refused"

// Page is the body of a read of messages.
type Page[T any] struct {
	Messages []T `json:"messages"`
	// More says that the page ended at a limit, and that there are messages past it.
	More bool `json:"more,omitempty"`
}

// Spool is the body of GET /v1/bus/outbox.
type Spool struct {
	Outboxes    []Outbox     `json:"outboxes"`
	DeadLetters []DeadLetter `json:"dead_letters"`
}

// Outbox is what waits for one node, with its oldest messages.
type Outbox struct {
	To       uint64    `json:"to"`
	Count    int       `json:"count"`
	Size     int64     `json:"size"`
	Messages []Spooled `json:"messages"`
}

// Spooled is a message in an Outbox. Attempts are counted on the first, which the others wait behind.
type Spooled struct {
	ID        string    `json:"id"`
	Topic     string    `json:"topic"`
	Size      int       `json:"size"`
	Attempts  int       `json:"attempts"`
	NotBefore time.Time `json:"not_before,omitzero"`
	Expires   time.Time `json:"expires"`
}

// DeadLetter is a message, or a timer, that could not be delivered.
type DeadLetter struct {
	Name string `json:"name"`
	ID   string `json:"id"`
	// To is "node N" or "POOL/CONTAINER".
	To    string `json:"to"`
	Topic string `json:"topic"`
	Payload
	Reason string    `json:"reason"`
	Time   time.Time `json:"time"`
	// Pool is the one whose state the letter is. It is empty for a letter that one node keeps.
	Pool string `json:"pool,omitempty"`
	// Attempts counts the times that its callback has failed.
	Attempts int `json:"attempts,omitempty"`
	// Gap, if it is not 0, says that the letter has no body, and stands for that many messages which were dropped.
	Gap int64 `json:"gap,omitempty"`
}
