package abi

import "strconv"

// Function is the name and type of a host function. Params and Results have
// one letter per value: 'i' for i32, 'I' for i64 and 'F' for f64.
//
// A function that yields bytes ends in the parameters (buf, cap) and returns
// their full length or a negative Code. It copies them to buf only if they all
// fit in cap; if not, they are held for result_read.
type Function struct{ Name, Params, Results string }

// Functions lists the host functions of version 1.0.
func Functions() []Function {
	return []Function{
		{"input_read", "ii", "i"},      // buf, cap
		{"output_write", "ii", "i"},    // ptr, len; appends
		{"result_read", "ii", "i"},     // buf, cap
		{"panic_message", "ii", "i"},   // ptr, len; the text for a trap that follows
		{"context_get", "iii", "i"},    // Field, buf, cap
		{"config_get", "iiii", "i"},    // key, key_len, buf, cap
		{"config_list", "ii", "i"},     // buf, cap; yields Pairs
		{"state_get", "iiii", "i"},     // key, key_len, buf, cap
		{"state_put", "iiii", "i"},     // key, key_len, value, value_len
		{"state_delete", "ii", "i"},    // key, key_len
		{"state_scan", "iiiiiii", "i"}, // start, start_len, end, end_len, limit, buf, cap; yields a Page
		{"log", "iii", "i"},            // Level, ptr, len
		{"clock_now", "", "I"},         // nanoseconds since the Unix epoch
		{"random_fill", "ii", "i"},     // buf, len
		{"metric_record", "iiiF", "i"}, // MetricKind, name, name_len, value
		{"send", "ii", "i"},            // ptr, len of an Outgoing
		{"publish", "ii", "i"},         // ptr, len of a Publication
		{"timer_set", "iiIii", "i"},    // name, name_len, due in Unix nanoseconds, payload, payload_len
		{"timer_cancel", "ii", "i"},    // name, name_len
		{"http_request", "iiii", "i"},  // ptr, len of an HTTPRequest, buf, cap; yields an HTTPResponse
	}
}

// Code is a host function's result when it is not a length.
type Code int32

// The codes. A guest treats a negative number that it does not know as CodeFailed.
const (
	CodeOK Code = 0
	// CodeNotFound means that there is no such key, field or held result.
	CodeNotFound Code = -1
	// CodeDenied means that the pool lacks the grant, or that this callback may not ask.
	CodeDenied Code = -2
	// CodeTooLarge means that a limit was passed.
	CodeTooLarge Code = -3
	// CodeInvalid means that an argument is malformed.
	CodeInvalid Code = -4
	// CodeUnsupported means that this host does not offer the service.
	CodeUnsupported Code = -5
	// CodeFailed means that the host tried and could not.
	CodeFailed Code = -6
)

// Error names the code.
func (c Code) Error() string {
	names := [...]string{"ok", "not found", "denied", "too large", "invalid", "unsupported", "failed"}
	if c > 0 || c < CodeFailed {
		return "code " + strconv.Itoa(int(c))
	}
	return names[-c]
}

// Field selects a fact about the running callback for context_get.
type Field int32

// The fields. The first four are bytes; the rest are 8-byte little-endian integers.
const (
	FieldMethod Field = iota
	FieldKey
	FieldCallID
	FieldPool
	FieldContainer
	FieldContainers
	FieldNode
	FieldEpoch
	FieldModuleVersion
)

// Level is the severity of a log line.
type Level int32

// The levels.
const (
	LevelDebug Level = iota
	LevelInfo
	LevelWarn
	LevelError
)

// String gives "debug", "info", "warn" or "error", whichever is nearest.
func (l Level) String() string {
	return [...]string{"debug", "info", "warn", "error"}[min(max(l, LevelDebug), LevelError)]
}

// MetricKind says how metric_record treats its value.
type MetricKind int32

// The kinds of metric.
const (
	// MetricCounter adds a value that is not negative.
	MetricCounter MetricKind = iota
	// MetricGauge replaces the value.
	MetricGauge
)
