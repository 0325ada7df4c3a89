//go:build unix

package e2e

import (
	"debug/elf"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// cloneOfTheTree commits the working tree to a repository of its own, as version v9.8.7, and clones
// that. So it has the changes that are not yet committed, and nothing that git ignores.
func cloneOfTheTree(t *testing.T) string {
	dir := t.TempDir()
	shell(t, dir, `git init -q --bare origin.git
snapshot() { git --git-dir origin.git --work-tree "$TREE" -c user.name=test -c user.email=test@example.com "$@"; }
snapshot add --all
snapshot commit -q -m snapshot
snapshot tag v9.8.7
git clone -q "file://$PWD/origin.git" meshhost`, "TREE="+testkit.Root(), "GIT_CONFIG_GLOBAL="+os.DevNull)
	return filepath.Join(dir, "meshhost")
}

// firstSteps takes a program from an empty folder to a call, once its source is gone.
func firstSteps(t *testing.T, program, clone string) {
	testkit.Check(t, os.RemoveAll(clone))
	t.Setenv("GOPROXY", "off")
	dir := t.TempDir()
	shell(t, dir, `"$M" new app`, "M="+program)
	testkit.Start(t, testkit.Command(dir, program, "dev", "app")).Await("curl")
	runSession(t, dir, "$ \"$M\" call app greet --key ann\nHello, ann! This is visit 1.", "M="+program)
}

func TestInstallFromAnArchive(t *testing.T) {
	clone, dir := cloneOfTheTree(t), t.TempDir()
	shell(t, clone, "go run ./internal/dist "+runtime.GOOS+"/"+runtime.GOARCH)
	if changes := shell(t, clone, "git status --porcelain"); changes != "" {
		t.Errorf("building the archive left:\n%s", changes)
	}
	folder := "meshhost_v9.8.7_" + runtime.GOOS + "_" + runtime.GOARCH
	archive := filepath.Join(clone, "dist", folder+".tar.gz")
	want := strings.TrimPrefix(digestOf([]byte(read(t, archive))), "sha256:") + "  " + filepath.Base(archive) + "\n"
	if sums := read(t, filepath.Join(clone, "dist", "SHA256SUMS")); sums != want {
		t.Errorf("SHA256SUMS has %q, not %q", sums, want)
	}
	shell(t, dir, `tar -xzf "$A"`, "A="+archive)
	runSession(t, filepath.Join(dir, folder), `$ ./meshhost version
meshhost v9.8.7
$ cmp LICENSE "$CLONE/LICENSE" && cmp README.md "$CLONE/README.md"
$ cd completions && head -qn 1 meshhost.bash _meshhost meshhost.fish meshhost.ps1
# bash completion ... #compdef meshhost # fish completion ... # powershell completion`, "CLONE="+clone)
	program := filepath.Join(dir, folder, "meshhost")
	if runtime.GOOS == "linux" {
		file, err := elf.Open(program)
		testkit.Check(t, err)
		defer file.Close()
		if file.Section(".interp") != nil {
			t.Error("the program is linked dynamically")
		}
	}
	firstSteps(t, program, clone)
}

func TestInstallFromGit(t *testing.T) {
	clone, bin := cloneOfTheTree(t), t.TempDir()
	// These are the archive's settings, so the two tests share what is compiled.
	shell(t, clone, blocks(t, "docs/deploy.md", "sh")[0], "GOBIN="+bin, "CGO_ENABLED=0", "GOFLAGS=-trimpath")
	firstSteps(t, filepath.Join(bin, "meshhost"), clone)
}
