//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestBenchReportsWhatTheCounterHolds(t *testing.T) {
	dir := t.TempDir()
	c := connect(t, meshhost(t, dir, "serve", "--token", "t").URL(), -1)
	loadCounter(t, c)
	bench := func(flags string) []string { return strings.Fields("bench counter " + flags + " --token t") }
	total := func(prefix string) (sum int) {
		for key := range 7 {
			n, err := count(t, c, "get", fmt.Sprint(prefix, key))
			testkit.Check(t, err)
			sum += n
		}
		return sum
	}
	for i, run := range []struct {
		flags       string
		calls, each int
	}{
		{"--count 501", 501, 1},
		{"--count 1003 --batch 100 --body 3", 1003, 3},
		{"--duration 200ms -c 3 2", 0, 2},
		{"--duration 200ms --batch 10", 0, 1},
	} {
		prefix := fmt.Sprintf(`run"&%d-`, i)
		out, err := testkit.Command(dir, testkit.Binary, bench("add --json --keys 7 --key-prefix "+prefix+" "+run.flags)...).Output()
		testkit.Check(t, err)
		var report struct {
			Succeeded, Failed int
			Latency           struct{ P50, P90, P99, Max float64 } `json:"latency_ms"`
		}
		testkit.Check(t, json.Unmarshal(out, &report))
		if held := total(prefix); held != report.Succeeded*run.each || report.Failed != 0 || run.calls != 0 && report.Succeeded != run.calls {
			t.Errorf("with %s the counter holds %d after %s", run.flags, held, out)
		}
		if l := report.Latency; l.P50 <= 0 || l.P50 > l.P90 || l.P90 > l.P99 || l.P99 > l.Max {
			t.Errorf("with %s the latencies are %+v", run.flags, l)
		}
	}

	interrupted := meshhost(t, dir, bench("add --keys 7 --duration 1h")...)
	interrupted.Await("These are real calls")
	testkit.Eventually(t, "calls arrive", func() bool { return total("bench-") > 0 })
	testkit.Check(t, interrupted.Signal(os.Interrupt))
	testkit.Check(t, interrupted.Exit())
	if reported, held := interrupted.Await(`succeeded +(\d+)`), total("bench-"); reported != fmt.Sprint(held) {
		t.Errorf("interrupted, it reports %s and the counter holds %d", reported, held)
	}

	for flags, text := range map[string]string{
		"add five -n 9":           `plugin_error  9, such as: the body "five"`,
		"add five -n 9 --batch 4": "none of 9 calls succeeded",
		"subtract -d 1h":          `has no method "subtract"`,
		"add -n 5 -d 1s":          "not both",
		"add 1 --body 2":          "not both",
		"add -n 0":                "--count is 0",
		"add -c 0":                "--connections is 0",
		"add --keys 0":            "--keys is 0",
		"add --batch 1001":        "--batch is 1001",
	} {
		ends(t, dir, false, text, bench(flags)...)
	}
}
