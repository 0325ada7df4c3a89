package meshhost

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/meshhost/meshhost/abi"
)

type (
	// SummaryRequest is the events of a segment, or the bullets of the summaries below a period.
	SummaryRequest = abi.SummaryRequest
	// Passage is one of those.
	Passage = abi.Passage
	// Summary is what a summarizer makes of them.
	Summary = abi.Summary
	// Bullet is one of its points, with the ids of the passages behind it.
	Bullet = abi.Bullet
)

// OnSummarize registers what writes the journal's summaries. It has the pool's config and grants, and no state.
// A summary that fails is tried again under the pool's retry policy, as in [OnMessage].
func OnSummarize(f func(*Context, SummaryRequest) (Summary, error)) {
	callbacks[abi.Summarize] = decoding(func(c *Context, r SummaryRequest) ([]byte, error) {
		summary, err := f(c, r)
		return abi.Marshal(&summary), err
	})
}

// Event is one for the journal. Without an ID it gets a unique one, and without a Time that of the call.
type Event struct {
	ID, SessionID, Type, Role, Text string
	Time                            time.Time
	Metadata                        map[string]string
}

// Record appends an event to the journal if the call commits. It needs allow.journal.
func (c *Context) Record(e Event) error {
	text := appendFields(nil, map[string]string{"event_id": e.ID, "session_id": e.SessionID, "event_type": e.Type, "role": e.Role, "text": e.Text})
	if !e.Time.IsZero() {
		text = strconv.AppendInt(append(text, `,"timestamp_ms":`...), e.Time.UnixMilli(), 10)
	}
	if len(e.Metadata) > 0 {
		text = append(appendFields(append(text, `,"metadata":`...), e.Metadata), '}')
	}
	return asError(c.host.Publish(abi.Publication{Kind: "journal", Body: append(text, '}')}))
}

// appendFields writes a JSON object but for its last brace. Package json would add a megabyte to every plugin.
func appendFields(dst []byte, fields map[string]string) []byte {
	separator := byte('{')
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		dst = appendQuoted(append(appendQuoted(append(dst, separator), name), ':'), fields[name])
		separator = ','
	}
	return dst
}

func appendQuoted(dst []byte, text string) []byte {
	dst = append(dst, '"')
	for _, r := range text {
		if r < ' ' || r == '"' || r == '\\' {
			dst = fmt.Appendf(dst, `\u%04x`, r)
		} else {
			dst = append(dst, string(r)...)
		}
	}
	return append(dst, '"')
}
