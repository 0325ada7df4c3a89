package sim

import (
	"bufio"
	"cmp"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

const offVariable = "MESHHOST_TEST_SWITCH_OFF"

var switchedOff = os.Getenv(offVariable)

// sabotage gives conditions of package pool a switch. It is compiled in from an overlay,
// so no other build can have it. The sync is switched off in the simulated disk.
var sabotage = []struct{ file, condition, guard string }{
	{"machine.go", "(head{epoch: epoch, batches: d.Uint()}) != current", "epoch"},
	{"ledger.go", "h.epoch != l.epoch", "epoch"},
	{"ledger.go", "g.batch != nil", "gate"},
	{"receipt.go", "return output, true", "deduplication"},
}

func TestTheChecksCatchEachGuardSwitchedOff(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the simulation again")
	}
	pool, dir := filepath.Join(testkit.Root(), "host", "internal", "pool"), t.TempDir()
	sources := map[string]string{"sabotage.go": `package pool; import "os"; var switchedOff = os.Getenv("` + offVariable + `")`}
	for _, s := range sabotage {
		if sources[s.file] == "" {
			text, err := os.ReadFile(filepath.Join(pool, s.file))
			testkit.Check(t, err)
			sources[s.file] = string(text)
		}
		if strings.Count(sources[s.file], s.condition) != 1 {
			t.Fatalf("%s should have %q once", s.file, s.condition)
		}
		sources[s.file] = strings.Replace(sources[s.file], s.condition, s.condition+` && switchedOff != "`+s.guard+`"`, 1)
	}
	replace := map[string]string{}
	for name, text := range sources {
		replace[filepath.Join(pool, name)] = filepath.Join(dir, name)
		testkit.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	overlay, _ := json.Marshal(map[string]any{"Replace": replace})
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "overlay"), overlay, 0o600))
	binary := filepath.Join(dir, "sim.exe")
	if output, err := exec.Command("go", "test", "-c", "-vet=off", "-overlay", filepath.Join(dir, "overlay"), "-o", binary).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for _, guard := range []string{"epoch", "sync", "gate", "deduplication"} {
		seed, verdict := 0, ""
		for ; verdict == "" && seed < 60; seed++ {
			verdict = firstVerdict(t, binary, guard, seed+1)
		}
		if t.Logf("without the %s, seed %d: %s", guard, seed, verdict); verdict == "" {
			t.Fail()
		}
	}
}

// firstVerdict gives the first broken promise that a check reports. A cluster without its
// guards may also crash, stall or spin, and that does not count.
func firstVerdict(t *testing.T, binary, guard string, seed int) string {
	run := exec.Command(binary, "-test.run", "Faults", "-test.v", "-seeds", "1", "-seed", strconv.Itoa(seed), "-hang", "15s")
	run.Env = append(os.Environ(), offVariable+"="+guard, "TMPDIR="+t.TempDir())
	output, err := run.StdoutPipe()
	testkit.Check(t, cmp.Or(err, run.Start()))
	defer func() { _, _ = run.Process.Kill(), run.Wait() }()
	verdict := regexp.MustCompile(`_test.go:\d+: (not (linearizable|exactly once|a single assignment).*)`)
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if found := verdict.FindStringSubmatch(lines.Text()); found != nil {
			return found[1]
		}
	}
	return ""
}
