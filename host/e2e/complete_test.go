//go:build unix

package e2e

import (
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestCompletions(t *testing.T) {
	dir := withEcho(t)
	node := meshhost(t, dir, "serve", "--data", "elsewhere")
	node.URL()
	shell(t, dir, "meshhost module load echo.wasm; meshhost pool create visits --module echo; meshhost pool create votes --module echo", "MESHHOST_DATA=elsewhere")
	// The last word is a directive to the shell: 4 for no file names, 0 to offer them.
	offers := func(typed, want string) {
		t.Helper()
		if got := strings.Join(strings.Fields(shell(t, dir, "meshhost __completeNoDesc "+typed)), " "); got != want {
			t.Errorf("%s offers %q, not %q", typed, got, want)
		}
	}
	for typed, want := range map[string]string{
		"call ''":                  "visits votes :4",
		"call visits ''":           ":4",
		"logs vo":                  "votes :4",
		"pool migrate vi":          "visits :4",
		"pool create ''":           "echo :4",
		"pool set p --module ''":   "echo :4",
		"module rollback ''":       "echo :4",
		"module load ''":           ":0",
		"module trust add ''":      ":0",
		"token create t --pool vi": "visits :4",
	} {
		last := strings.LastIndex(strings.NewReplacer("--module ", "--module=", "--pool ", "--pool=").Replace(typed), " ")
		offers(typed[:last]+" --data elsewhere"+typed[last:], want)
	}
	offers("module tr", "trust :4")
	offers("new app --lang ''", "go rust :4")
	node.Crash()
	offers("call --data elsewhere ''", ":4")

	testkit.NeedTools(t, "bash")
	runSession(t, dir, `$ meshhost completion bash >script; bash -c '. ./script; complete -p meshhost'`+"\n-F __start_meshhost meshhost")
}
