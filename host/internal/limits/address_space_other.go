//go:build !linux

package limits

// addressSpace reports no limit, since only Linux tells how much of one is in use.
func addressSpace() (limit, used int64, limited bool) { return 0, 0, false }
