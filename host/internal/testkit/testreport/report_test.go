package main

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

const sample = "host/internal/testkit/testreport/testdata/sample"

func TestReportsOfRealRuns(t *testing.T) {
	const listed = "# a comment\n\n" + sample + " TestSkips/inner it is on the list\n"
	for name, c := range map[string]struct {
		flags, list, env     string
		prints, hides, fails string
	}{
		"a pass":           {flags: "-run Passes", prints: "ok  \t" + modulePath + sample, hides: "chatter"},
		"a listed skip":    {flags: "-run Skips", list: listed, prints: "TestSkips/inner: it is on the list"},
		"an unlisted skip": {flags: "-run Skips", prints: "needs a unicorn", fails: "TestSkips/inner in"},
		"a required tool": {
			flags: "-run Skips", list: listed, env: "1", prints: "--- FAIL: TestSkips/inner", fails: "sample failed",
		},
		"a failure":     {flags: "-run Passes|Fails", prints: "it broke", hides: "chatter", fails: "sample failed"},
		"a time-out":    {flags: "-run Hangs -timeout 1s", prints: "test timed out", fails: "sample failed"},
		"a stale -run":  {flags: "-run Renamed", fails: "no test passed"},
		"a build error": {flags: "-tags broken", prints: "undefined: nothing", fails: "sample failed"},
	} {
		t.Run(name, func(t *testing.T) {
			cmd := exec.Command("go", append([]string{"test", "./testdata/sample", "-json"}, strings.Fields(c.flags)...)...)
			cmd.Env = append(os.Environ(), "MESHHOST_TEST_REQUIRE_ALL="+c.env)
			results, err := cmd.Output()
			if _, ran := errors.AsType[*exec.ExitError](err); !ran {
				testkit.Check(t, err)
			}
			allowed := skipList{}
			testkit.Check(t, allowed.parse(c.list))
			var out strings.Builder
			err = report(bytes.NewReader(results), &out, allowed)
			if (err != nil) != (c.fails != "") || err != nil && !strings.Contains(err.Error(), c.fails) {
				t.Errorf("the error is %v, want %q", err, c.fails)
			}
			if !strings.Contains(out.String(), c.prints) || c.hides != "" && strings.Contains(out.String(), c.hides) {
				t.Errorf("want %q and not %q in:\n%s", c.prints, c.hides, &out)
			}
		})
	}
}

func TestASkipNeedsAReason(t *testing.T) {
	err := skipList{}.parse("\nhost TestSomething\n")
	if err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Errorf("the error is %v", err)
	}
}

func FuzzSkipList(f *testing.F) {
	f.Add("# a comment\nhost TestA/b a reason\r\nhost TestB")
	f.Fuzz(func(t *testing.T, text string) {
		list := skipList{}
		_ = list.parse(text) // the entries before a bad line must be whole too
		for id, reason := range list {
			if id.name == "" || reason == "" {
				t.Errorf("%v is allowed for the reason %q", id, reason)
			}
		}
	})
}
