package wire

import (
	"regexp"
	"strings"
	"time"
)

var streamPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$`)

// CheckStream refuses what can't name a stream.
func CheckStream(name string) error {
	if !streamPattern.MatchString(name) {
		return Errorf(Invalid, "%.140q can't name a stream: use 1 to %d letters, digits, dots, - and _, starting with a letter or digit", name, maxChannelSize)
	}
	return nil
}

// StreamPrefixes gives, for each of the list's entries for streams, what their names start with.
func (c Channels) StreamPrefixes() (prefixes []string) {
	for _, entry := range c {
		if source, pattern := splitChannel(entry); source == SourceStream {
			prefixes = append(prefixes, strings.TrimSuffix(pattern, "*"))
		}
	}
	return prefixes
}

// StreamMessage is one that a node has delivered. Seq is its place there.
type StreamMessage struct {
	ID      string   `json:"id"`
	Sender  uint64   `json:"sender"`
	Lamport uint64   `json:"lamport"`
	Parents []string `json:"parents"`
	Payload
	// Origin is the pool/container that published it, if one did.
	Origin string    `json:"origin,omitempty"`
	Seq    uint64    `json:"seq,omitempty"`
	Time   time.Time `json:"time,omitzero"`
	// Cursor is as in a BusMessage.
	Cursor string `json:"cursor,omitempty"`
}

// Stream describes one node's copy of a stream.
type Stream struct {
	Name     string `json:"name"`
	Messages uint64 `json:"messages"`
	Size     int64  `json:"size"`
}

// StreamList is the body of GET /v1/streams.
type StreamList struct {
	Streams []Stream `json:"streams"`
	// Next is the after of the next page, if there is one.
	Next string `json:"next,omitempty"`
}
