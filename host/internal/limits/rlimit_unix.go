//go:build unix

package limits

import (
	"math"
	"syscall"
)

// Descriptors gives the limit on open files. Go has raised it to the hard limit as the process started.
func Descriptors() int { return int(min(softLimit(syscall.RLIMIT_NOFILE), math.MaxInt32)) }

// FileSize gives the largest size in bytes that a file may be given.
func FileSize() int64 { return softLimit(syscall.RLIMIT_FSIZE) }

// softLimit gives math.MaxInt64 where there is no limit.
func softLimit(resource int) int64 {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(resource, &limit); err != nil {
		return math.MaxInt64 // it fails only for a resource that the system does not limit
	}
	return int64(min(limit.Cur, math.MaxInt64))
}

func descriptorNumber(opened syscall.RawConn) (number int, err error) {
	err = opened.Control(func(fd uintptr) { number = int(fd) })
	return number, err
}
