package wire

import (
	"bytes"
	"encoding/json"
)

const (
	// MaxDepth is how many arrays and objects may lie inside each other in a request or a document. Replies wrap a
	// stored value in a few more, and still stay under the 128 levels at which Rust's serde_json stops.
	MaxDepth = 100
	// maxListedDepth is the most that a value may have inside a list. The first release stored values of up to
	// 9,999 levels, while Python reads about 1,000 and Go 10,000.
	maxListedDepth = 500
)

// CheckDepth refuses JSON that is nested deeper than MaxDepth. The text need not be valid.
func CheckDepth(text []byte) error {
	if DeeperThan(text, MaxDepth) {
		return Errorf(Invalid, "the JSON is nested more than %d deep; flatten it, or send that part as a string",
			MaxDepth)
	}
	return nil
}

// Listable gives a stored JSON value in a form that can be read as part of a list. A value that is nested too
// deep for that becomes a JSON string that holds its text. Any other is returned as it is.
func Listable(value json.RawMessage) json.RawMessage {
	if !DeeperThan(value, maxListedDepth) {
		return value
	}
	quoted, _ := json.Marshal(string(value)) // a string can't fail
	return quoted
}

// DeeperThan reports whether JSON text is nested more than limit deep.
func DeeperThan(text []byte, limit int) bool {
	// Counting is much faster than the loop below, and settles nearly every case.
	if bytes.Count(text, []byte("["))+bytes.Count(text, []byte("{")) <= limit {
		return false
	}
	depth := 0
	inString := false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			inString = !inString
		case inString && c == '\\':
			i++
		case inString:
		case c == '[' || c == '{':
			depth++
			if depth > limit {
				return true
			}
		case c == ']' || c == '}':
			depth--
		}
	}
	return false
}
