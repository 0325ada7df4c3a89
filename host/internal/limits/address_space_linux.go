package limits

import (
	"fmt"
	"math"
	"os"
	"syscall"
)

// addressSpace gives the limit on the process's address space and the part in use, if there is a limit and its use
// can be measured.
func addressSpace() (limit, used int64, limited bool) {
	limit = softLimit(syscall.RLIMIT_AS)
	if limit == math.MaxInt64 {
		return 0, 0, false
	}
	statm, err := os.ReadFile("/proc/self/statm")
	if err != nil {
		return 0, 0, false
	}
	var pages int64
	if _, err := fmt.Sscan(string(statm), &pages); err != nil {
		return 0, 0, false
	}
	return limit, pages * int64(os.Getpagesize()), true
}
