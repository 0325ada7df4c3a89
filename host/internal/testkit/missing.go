package testkit

import (
	"os"
	"os/exec"
	"testing"
)

// requireAll names the variable by which CI declares that the machine has all that the tests need.
const requireAll = "MESHHOST_TEST_REQUIRE_ALL"

// Missing ends a test because the machine lacks a tool, a privilege or a kernel feature. It skips
// the test, or fails it if MESHHOST_TEST_REQUIRE_ALL is set, as it is in CI.
//
// Call it only after recognising the lack. Any other error must fail the test on every machine.
func Missing(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv(requireAll) != "" {
		t.Fatalf(format+" (not skipped, because "+requireAll+" is set)", args...)
	}
	t.Skipf(format, args...)
}

// NeedTools calls Missing unless each of the programs is on the PATH.
func NeedTools(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		_, err := exec.LookPath(program)
		if err != nil {
			Missing(t, "needs %s: %v", program, err)
		}
	}
}
