package meshhost

import (
	"errors"
	"time"

	"github.com/meshhost/meshhost/abi"
)

// Permanent marks a failure that no retry can mend, such as a malformed message. The node makes
// the message or timer a dead letter at once, or sets the summary aside. To the caller of a method
// it is an ordinary error. The result may be wrapped, and is nil if err is nil.
func Permanent(err error) error {
	if err == nil {
		return nil
	}
	return &PermanentError{Err: err}
}

// RetryAfter marks a failure that is not worth another attempt until delay has passed. The pool's
// retry policy still decides when to give up. To the caller of a method it is an ordinary error.
// The result may be wrapped, and is nil if err is nil.
func RetryAfter(delay time.Duration, err error) error {
	if err == nil {
		return nil
	}
	return &RetryAfterError{Delay: delay, Err: err}
}

// PermanentError is what [Permanent] returns.
type PermanentError struct{ Err error }

func (e *PermanentError) Error() string { return e.Err.Error() }

func (e *PermanentError) Unwrap() error { return e.Err }

func (e *PermanentError) status(message string) (abi.Status, []byte) {
	return abi.StatusPermanent, []byte(message)
}

// RetryAfterError is what [RetryAfter] returns.
type RetryAfterError struct {
	Delay time.Duration
	Err   error
}

func (e *RetryAfterError) Error() string { return e.Err.Error() }

func (e *RetryAfterError) Unwrap() error { return e.Err }

func (e *RetryAfterError) status(message string) (abi.Status, []byte) {
	return abi.StatusRetryAfter, abi.Marshal(&abi.RetryAfter{Delay: int64(e.Delay), Message: message})
}

// markedError is either of the two. Searching for both at once finds the outermost.
type markedError interface {
	error
	status(message string) (abi.Status, []byte)
}

// failureStatus gives the status and output of a callback that failed.
func failureStatus(err error) (abi.Status, []byte) {
	if marked, ok := errors.AsType[markedError](err); ok {
		return marked.status(err.Error())
	}
	return abi.StatusError, []byte(err.Error())
}
