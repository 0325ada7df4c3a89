package limits

import (
	"math"
	"syscall"
)

// Descriptors gives the number of handles that Windows allows every process.
func Descriptors() int { return 1 << 24 }

// FileSize gives the largest size in bytes that a file may be given. Windows has no such limit.
func FileSize() int64 { return math.MaxInt64 }

// descriptorNumber gives a number below every ceiling, since handles are not given out in order.
func descriptorNumber(syscall.RawConn) (int, error) { return 0, nil }
