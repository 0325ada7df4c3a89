package host_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func TestAGeneratedPythonClientCallsAPlugin(t *testing.T) {
	if testing.Short() {
		t.Skip("generates a client")
	}
	tools := filepath.Join(testkit.Root(), ".tools", "python", "bin")
	if _, err := os.Stat(filepath.Join(tools, "openapi-python-client")); err != nil {
		testkit.Missing(t, "needs openapi-python-client, which `just setup --all` gets: %v", err)
	}
	n, dir := start(t, host.Config{Token: "t"}), t.TempDir()
	for name, content := range map[string]string{
		"openapi.json": n.answers(200, "", "t", "GET /openapi.json", ""),
		"config.yaml":  "post_hooks: []", // they only format the code
		"echo.wasm":    string(wasmtest.Echo()),
	} {
		testkit.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	run := func(program string, args ...string) {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), filepath.Join(tools, program), args...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "PYTHONPATH="+dir, "NO_PROXY=127.0.0.1")
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", program, err, output)
		}
	}
	// The generator only warns of a route or a schema that it drops.
	run("openapi-python-client", "generate", "--path=openapi.json", "--config=config.yaml",
		"--meta=none", "--fail-on-warning")
	run("python", filepath.Join(testkit.Root(), "host", "testdata", "openapi_client.py"), n.host.URL(), "t", "echo.wasm")
}
