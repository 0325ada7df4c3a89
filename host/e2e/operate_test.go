//go:build unix

package e2e

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestJSONLogsAndTheTLSExample(t *testing.T) {
	dir := t.TempDir()
	makeKey, serve, _ := strings.Cut(blocks(t, "docs/security.md", "sh")[0], "\nmeshhost ")
	shell(t, dir, makeKey)
	node := meshhost(t, dir, append(strings.Fields(serve), "--log-format", "json")...)
	url := node.Await(`"url":"(https://[^"]+)"`)
	token := strings.TrimSpace(read(t, filepath.Join(dir, "meshhost-data", "token")))
	ends(t, dir, false, "certificate", "pool", "list", "--url", url, "--token", token)
	ends(t, dir, true, "running", "status", "--url", url, "--token", token, "--ca", "cert.pem")
	ends(t, dir, true, "stopped", "stop")
	testkit.Check(t, node.Exit())
	for line := range strings.Lines(node.Output()) {
		var record struct{ Time, Level, Msg string }
		if err := json.Unmarshal([]byte(line), &record); err != nil || record.Msg == "" {
			t.Errorf("%q is no record: %v", line, err)
		}
	}
}
