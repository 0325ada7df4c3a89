package document

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Limits of an event.
const (
	maxEventText     = 256 << 10
	maxEventMetadata = 64 << 10
	maxEventField    = 256
	// maxEventJSON fits the largest with every byte escaped.
	maxEventJSON = 2 << 20
)

// DecodeEvent reads one. If it has no timestamp it gets fallback, unless that is zero.
func DecodeEvent(data []byte, fallback time.Time) (wire.Event, error) {
	var written struct {
		wire.Event
		Timestamp json.RawMessage `json:"timestamp"`
		Millis    json.RawMessage `json:"timestamp_ms"`
	}
	err := decodeJSON(data, &written, true)
	e := written.Event
	if err == nil {
		e.Time, err = eventTime(written.Timestamp, written.Millis, fallback)
	}
	if unquoted(e.Metadata) == "" {
		e.Metadata = nil
	}
	return e, cmp.Or(err, CheckEvent(e))
}

func unquoted(value json.RawMessage) string {
	if string(value) == "null" {
		return ""
	}
	// Writers escape more than they must: PHP the slashes of a date, and .NET the plus of an offset.
	var text string
	if bytes.IndexByte(value, '\\') >= 0 && json.Unmarshal(value, &text) == nil {
		return text
	}
	return strings.Trim(string(value), `"`)
}

// eventTime reads whichever of the two fields an event has. If it has both, they must agree.
func eventTime(timestamp, millis json.RawMessage, fallback time.Time) (time.Time, error) {
	hasTimestamp, hasMillis := unquoted(timestamp) != "", unquoted(millis) != ""
	if !hasTimestamp && !hasMillis {
		if fallback.IsZero() {
			return fallback, wire.Errorf(wire.Invalid, "the event has no timestamp")
		}
		return fallback.UTC(), nil
	}
	if !hasTimestamp {
		at, err := parseTime(unquoted(millis), inMillis)
		if err != nil {
			return at, fmt.Errorf("timestamp_ms: %w", err)
		}
		return at, nil
	}

	from := inNumber
	if timestamp[0] == '"' {
		from = inText
	}
	at, err := parseTime(unquoted(timestamp), from)
	if err != nil {
		return at, fmt.Errorf("timestamp: %w", err)
	}
	if hasMillis && unquoted(millis) != strconv.FormatInt(at.UnixMilli(), 10) {
		return at, wire.Errorf(wire.Invalid, "timestamp and timestamp_ms differ")
	}
	return at, nil
}

// CheckEvent refuses one that is past a limit.
func CheckEvent(e wire.Event) error {
	switch {
	case len(e.Text) > maxEventText:
		return wire.Errorf(wire.TooLarge, "text has %d bytes; the limit is %s", len(e.Text), wire.Size(maxEventText))
	case len(e.Metadata) > maxEventMetadata:
		return wire.Errorf(wire.TooLarge, "metadata has %d bytes; the limit is %s", len(e.Metadata), wire.Size(maxEventMetadata))
	case len(e.Metadata) > 0 && e.Metadata[0] != '{':
		return wire.Errorf(wire.Invalid, "metadata must be an object")
	case max(len(e.ID), len(e.SessionID), len(e.Type), len(e.Role)) > maxEventField:
		return wire.Errorf(wire.TooLarge, "event_id, session_id, event_type and role may have %d bytes each", maxEventField)
	case e.Time.Unix() < 0 || e.Time.After(lastTime):
		return wire.Errorf(wire.Invalid, "the event has no timestamp between the years 1970 and %d", lastTime.Year())
	}
	return nil
}

// ReadEvents passes visit each event of JSON Lines, of a JSON array, or of objects that
// span lines, in any encoding that Decode takes. An error of the text names its line.
func ReadEvents(r io.Reader, visit func(wire.Event) error) error {
	text := newLineReader(r, maxEventJSON)
	decoder := json.NewDecoder(text)
	for count := 1; ; count++ {
		var raw json.RawMessage
		decoder.More() // which reads on to the line where the next value starts
		line := text.line
		err := decoder.Decode(&raw)
		if errors.Is(err, io.EOF) {
			return nil
		}
		var e wire.Event
		if text.unparsed = 0; err == nil {
			e, err = DecodeEvent(raw, time.Time{})
		} else if text.err != nil && !errors.Is(text.err, io.EOF) {
			return text.err
		} else {
			err = wire.Errorf(wire.Invalid, "the JSON is malformed: %v", err)
		}
		if err != nil && text.array {
			return fmt.Errorf("event %d, on line %d: %w", count, line, err)
		} else if err != nil {
			return fmt.Errorf("line %d: %w", line, err)
		}
		if err := visit(e); err != nil {
			return err
		}
	}
}

// unlist blanks the brackets and commas of an array that is the whole text, which leaves a run of values.
type unlist struct {
	begun, array     bool
	depth            int
	quoted, escaping bool
}

func (u *unlist) apply(text []byte) {
	if start := bytes.TrimLeft(text, " \t\n"); !u.begun && len(start) > 0 {
		u.begun, u.array = true, start[0] == '['
	}
	for i := 0; u.array && i < len(text); i++ {
		switch c := text[i]; {
		case u.quoted:
			u.quoted, u.escaping = c != '"' || u.escaping, c == '\\' && !u.escaping
		case c == '"':
			u.quoted = true
		case c == '[' && u.depth == 0:
			u.depth, text[i] = 1, ' '
		case c == ']' && u.depth == 1:
			u.depth, text[i] = 0, ' '
		case c == ',' && u.depth == 1:
			text[i] = ' '
		case c == '[' || c == '{':
			u.depth++
		case c == ']' || c == '}':
			u.depth--
		}
	}
}
