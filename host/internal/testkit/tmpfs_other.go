//go:build !linux

package testkit

import "testing"

// Tmpfs calls Missing, because it can mount a small volume only on Linux.
func Tmpfs(t testing.TB, _ int) string {
	t.Helper()
	Missing(t, "needs Linux, to mount a tmpfs")
	return ""
}
