//go:build unix

package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestThePythonAgent(t *testing.T) {
	testkit.NeedTools(t, "python3")
	dir := t.TempDir()
	url := meshhost(t, dir, "serve").URL()
	code := strings.TrimSpace(shell(t, dir, "meshhost pair code"))
	agent := testkit.Start(t, testkit.Command(dir, "python3", filepath.Join(testkit.Root(), "examples/agent/agent.py"), "pi", "--url", url, "--code", code))
	approve := agent.Await(`waiting for: (.*)\n`)
	runSession(t, dir, "$ meshhost pair list\npi ... pending_approval\n$ "+approve+`
pi approved
$ meshhost task submit shout '{"text": "grüß dich"}' --wait
GRÜSS DICH
$ meshhost task submit count_words nonsense --wait 2>&1 || true
failed: TypeError...
$ meshhost agent show pi
pi active ... shout,count_words
$ id=$(meshhost task submit other); meshhost task cancel $id; meshhost task show $id
other failed - cancelled
$ `+strings.Replace(approve, "approve", "revoke", 1)+"\npi revoked\n$ meshhost task submit shout")
	agent.Await("revoked")
}
