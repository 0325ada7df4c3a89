// Package wire holds what the HTTP API, its client and the node's parts all
// speak of: errors with their codes, and the bodies of requests and replies.
package wire

import (
	"errors"
	"fmt"
	"net/http"
)

// Code is the machine-readable kind of an Error.
type Code string

// The codes of the API.
const (
	Invalid         Code = "invalid"
	Unauthenticated Code = "unauthenticated"
	Denied          Code = "denied"
	NotFound        Code = "not_found"
	Conflict        Code = "conflict"
	TooLarge        Code = "too_large"
	PluginError     Code = "plugin_error"
	BadModule       Code = "bad_module"
	Overloaded      Code = "overloaded"
	PluginTrap      Code = "plugin_trap"
	Internal        Code = "internal"
	// Unavailable means that nothing happened.
	Unavailable   Code = "unavailable"
	PluginTimeout Code = "plugin_timeout"
	// OutcomeUnknown means that the request may or may not have taken effect.
	OutcomeUnknown Code = "outcome_unknown"
	DiskFull       Code = "disk_full"
)

var statuses = map[Code]int{
	Invalid:         http.StatusBadRequest,
	Unauthenticated: http.StatusUnauthorized,
	Denied:          http.StatusForbidden,
	NotFound:        http.StatusNotFound,
	Conflict:        http.StatusConflict,
	TooLarge:        http.StatusRequestEntityTooLarge,
	PluginError:     http.StatusUnprocessableEntity,
	BadModule:       http.StatusUnprocessableEntity,
	Overloaded:      http.StatusTooManyRequests,
	Unavailable:     http.StatusServiceUnavailable,
	PluginTimeout:   http.StatusGatewayTimeout,
	OutcomeUnknown:  http.StatusGatewayTimeout,
	DiskFull:        http.StatusInsufficientStorage,
}

// Status gives the HTTP status that goes with the code.
func (c Code) Status() int {
	if status, ok := statuses[c]; ok {
		return status
	}
	return http.StatusInternalServerError
}

// CodeOfStatus undoes Status, as far as the registry's routes need.
func CodeOfStatus(status int) Code {
	for code, own := range statuses {
		if own == status && code != PluginTimeout && code != BadModule {
			return code
		}
	}
	return Internal
}

// Error is a failure as users see it.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// ErrorBody is the body of every failed request.
type ErrorBody struct {
	Error *Error `json:"error"`
}

// PlainError is that body in the agents' protocol.
type PlainError struct {
	Error string `json:"error"`
	// Skill is the one for which no agent was found.
	Skill string `json:"skill,omitempty"`
}

// Errorf makes an *Error.
func Errorf(code Code, format string, args ...any) error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// CodeOf gives the code of the first *Error in err's chain: Internal if there
// is none, and "" for nil.
func CodeOf(err error) Code {
	if err == nil {
		return ""
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return Internal
}

// AsError flattens err, with the text of whatever wraps it.
func AsError(err error) *Error { return &Error{Code: CodeOf(err), Message: err.Error()} }
