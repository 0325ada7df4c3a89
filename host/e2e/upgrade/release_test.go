//go:build unix

package upgrade

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// pluginSources has the plugins that the test runs, by module name. They are built from the
// release's own source, and so with its SDK.
var pluginSources = map[string]string{
	"accounts":  "examples/accounts",
	"chat":      "examples/chat",
	"counter":   "examples/counter",
	"expiry":    "examples/expiry",
	"kv":        "examples/kv",
	"placement": "examples/placement",
	"probe":     "host/internal/testkit/testdata/probe",
}

// release is an earlier commit, built. Its program gives the commit as its version.
type release struct {
	commit string
	source string
	// built is the folder of the program, the plugins, and the key that has signed them.
	built string
}

func (r *release) program() string           { return filepath.Join(r.built, "meshhost") }
func (r *release) plugin(name string) string { return filepath.Join(r.built, name+".wasm") }
func (r *release) publicKey() string         { return filepath.Join(r.built, "signer.pub") }

func buildRelease(t *testing.T, commit string) *release {
	needCommit(t, commit)
	r := &release{commit: commit, source: t.TempDir(), built: t.TempDir()}
	archive := filepath.Join(t.TempDir(), "source.tar")
	run(t, exec.Command("git", "-C", testkit.Root(), "archive", "--output", archive, commit))
	run(t, exec.Command("tar", "-xf", archive, "-C", r.source))

	stamp := "-ldflags=-X github.com/meshhost/meshhost/host.stampedVersion=" + commit
	run(t, r.goBuild(stamp, "-o", r.program(), "./cmd/meshhost"))
	run(t, testkit.Command(r.built, r.program(), "module", "keygen", "signer"))
	for name, folder := range pluginSources {
		build := r.goBuild("-buildmode=c-shared", "-o", r.plugin(name), "./"+folder)
		build.Env = append(build.Env, "GOOS=wasip1", "GOARCH=wasm")
		run(t, build)
		run(t, testkit.Command(r.built, r.program(), "module", "sign", r.plugin(name), "--key", "signer.key"))
	}
	return r
}

// goBuild uses -trimpath, so that the build cache is shared although the source is in a new folder each time.
func (r *release) goBuild(args ...string) *exec.Cmd {
	cmd := exec.Command("go", append([]string{"build", "-trimpath", "-buildvcs=false"}, args...)...)
	cmd.Dir = r.source
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	return cmd
}

// needCommit calls Missing in a copy of the source that has no history, or only part of it.
// A full clone that lacks the commit fails later, in git archive.
func needCommit(t *testing.T, commit string) {
	testkit.NeedTools(t, "git", "tar")
	_, err := os.Stat(filepath.Join(testkit.Root(), ".git"))
	if os.IsNotExist(err) {
		testkit.Missing(t, "needs a git clone, to build commit %s", commit)
	}
	shallow := run(t, exec.Command("git", "-C", testkit.Root(), "rev-parse", "--is-shallow-repository"))
	err = exec.Command("git", "-C", testkit.Root(), "cat-file", "-e", commit).Run()
	if err != nil && shallow == "true\n" {
		testkit.Missing(t, "needs commit %s, which `git fetch --unshallow` gets", commit)
	}
}

// run returns what a command prints, and ends the test if the command fails.
func run(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return string(output)
}
