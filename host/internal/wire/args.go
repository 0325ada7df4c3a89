package wire

import (
	"slices"
	"strings"
	"unicode/utf8"
)

// The limits on a command's arguments. A pool and a call may each have that many.
const (
	MaxArgs = 256
	// MaxArgsSize leaves room for a call's to be percent-encoded within the limit on a request's headers.
	MaxArgsSize = 16 << 10
)

// CheckArgs refuses arguments that are past a limit, or that WASI can't pass to a program unchanged.
func CheckArgs(args []string) error {
	if len(args) > MaxArgs {
		return Errorf(TooLarge, "there are %d arguments; the limit is %d", len(args), MaxArgs)
	}
	size := 0
	for i, arg := range args {
		size += len(arg)
		if !utf8.ValidString(arg) || strings.Contains(arg, "\x00") {
			return Errorf(Invalid, "argument %d is not UTF-8, or holds a zero byte; send such data in the body", i+1)
		}
	}
	if size > MaxArgsSize {
		return Errorf(TooLarge, "the arguments have %d bytes; the limit is %s", size, Size(MaxArgsSize))
	}
	return nil
}

// TakesCallArgs reports whether calls may add arguments to the pool's. With arguments a caller can make many
// programs read any granted file or run any code, so a pool that is open to all has to ask for that.
func (s PoolSpec) TakesCallArgs() bool {
	if s.CallArgs != nil {
		return *s.CallArgs
	}
	return !s.Public
}

// KeepingArgsRefused gives s with old's call_args: false, if s leaves the field out. A client that does not know
// the field drops it from the spec that it sends back, which must not open the pool to callers' arguments.
func (s PoolSpec) KeepingArgsRefused(old PoolSpec) PoolSpec {
	if s.CallArgs == nil && old.CallArgs != nil && !*old.CallArgs {
		s.CallArgs = old.CallArgs
	}
	return s
}

// AllowsOtherArgs reports whether putting s in place of old changes the pool's arguments, or lets more callers
// add their own.
func (s PoolSpec) AllowsOtherArgs(old PoolSpec) bool {
	s = s.KeepingArgsRefused(old)
	toMoreCallers := !old.TakesCallArgs() || s.Public && !old.Public
	return !slices.Equal(s.Args, old.Args) || s.TakesCallArgs() && toMoreCallers
}

func (s PoolSpec) sameArgs(other PoolSpec) bool {
	return slices.Equal(s.Args, other.Args) &&
		(s.CallArgs == nil) == (other.CallArgs == nil) && s.TakesCallArgs() == other.TakesCallArgs()
}
