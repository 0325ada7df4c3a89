package sim

import (
	"bufio"
	"cmp"
	"encoding/json"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

const offVariable = "MESHHOST_TEST_SWITCH_OFF"

var switchedOff = os.Getenv(offVariable)

// sabotage gives guards a switch, by adding to a piece of their source. It is compiled in from an
// overlay, so no other build can have it. The sync is switched off in the simulated disk.
var sabotage = []struct{ file, piece, addition string }{
	{"pool/machine.go", "(head{epoch: epoch, batches: d.Uint()}) != current", ` && switchedOff != "epoch"`},
	{"pool/ledger.go", "h.epoch != l.epoch", ` && switchedOff != "epoch"`},
	{"pool/ledger.go", "g.batch != nil", ` && switchedOff != "gate"`},
	{"pool/receipt.go", "return output, true", ` && switchedOff != "deduplication"`},
	{"control/group.go", "func foundedBy(founder, founding uint64) Holders {", `if switchedOff == "founding number" { founding = 0 }`},
}

// verdicts has what the checks must say when each guard is off.
var verdicts = map[string]string{
	"epoch":           brokenHistory,
	"sync":            brokenHistory,
	"gate":            brokenHistory,
	"deduplication":   brokenHistory,
	"founding number": "not one leader",
}

const brokenHistory = "not (?:linearizable|exactly once|a single assignment)"

func TestTheChecksCatchEachGuardSwitchedOff(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the simulation again")
	}
	internal, dir := filepath.Join(testkit.Root(), "host", "internal"), t.TempDir()
	sources := map[string]string{}
	for _, s := range sabotage {
		pkg := path.Dir(s.file)
		sources[pkg+"/sabotage.go"] = `package ` + pkg + `; import "os"; var switchedOff = os.Getenv("` + offVariable + `")`
		if sources[s.file] == "" {
			text, err := os.ReadFile(filepath.Join(internal, s.file))
			testkit.Check(t, err)
			sources[s.file] = string(text)
		}
		if strings.Count(sources[s.file], s.piece) != 1 {
			t.Fatalf("%s should have %q once", s.file, s.piece)
		}
		sources[s.file] = strings.Replace(sources[s.file], s.piece, s.piece+s.addition, 1)
	}
	replace := map[string]string{}
	for name, text := range sources {
		edited := filepath.Join(dir, strings.ReplaceAll(name, "/", "_"))
		replace[filepath.Join(internal, name)] = edited
		testkit.Check(t, os.WriteFile(edited, []byte(text), 0o600))
	}
	overlay, _ := json.Marshal(map[string]any{"Replace": replace})
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "overlay"), overlay, 0o600))
	binary := filepath.Join(dir, "sim.exe")
	if output, err := exec.Command("go", "test", "-c", "-vet=off", "-overlay", filepath.Join(dir, "overlay"), "-o", binary).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for _, guard := range slices.Sorted(maps.Keys(verdicts)) {
		t.Run(guard, func(t *testing.T) {
			for seed := 1; seed <= 150; seed++ {
				if verdict := firstVerdict(t, binary, guard, seed); verdict != "" {
					t.Logf("seed %d: %s", seed, verdict)
					return
				}
			}
			t.Error("no check noticed that the guard is off")
		})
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
	verdict := regexp.MustCompile(`_test.go:\d+: (` + verdicts[guard] + `.*)`)
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if found := verdict.FindStringSubmatch(lines.Text()); found != nil {
			return found[1]
		}
	}
	return ""
}
