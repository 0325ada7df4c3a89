package host_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestFlagsBeatVariablesBeatTheFile(t *testing.T) {
	file := filepath.Join(t.TempDir(), "node.yaml")
	testkit.Check(t, os.WriteFile(file, []byte("listen: file\ntoken: file\nmax_body: 1MiB\nlog_level: warn\n"), 0o600))
	env := map[string]string{"MESHHOST_LISTEN": "env", "MESHHOST_TOKEN": "env"}
	getenv := func(name string) string { return env[name] }
	s := host.DefaultSettings()
	testkit.Check(t, s.Load(file, getenv, map[string]string{"listen": "flag"}))
	if got := fmt.Sprintf("%v %v %v %v %v", s.Listen, s.Token, s.MaxBody, s.LogLevel, s.Data); got != "flag env 1MiB WARN meshhost-data" {
		t.Errorf("got %s", got)
	}
	env["MESHHOST_IDLE_TIMEOUT"] = "5"
	if err := s.Load("", getenv, nil); !strings.Contains(fmt.Sprint(err), `MESHHOST_IDLE_TIMEOUT: "5" is not a duration`) {
		t.Errorf("got %v", err)
	}
}

func TestEverySettingIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../docs/configuration.md")
	testkit.Check(t, err)
	defaults := host.DefaultSettings()
	for _, s := range defaults.List() {
		if row := strings.ReplaceAll(fmt.Sprintf("| `%s` | `%v` |", s.Key, s.Value), "``", "none"); !strings.Contains(string(page), row) {
			t.Errorf("docs/configuration.md lacks the row %s", row)
		}
	}
}
