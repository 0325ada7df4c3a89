// Dist builds the release archives. Run it at the top of a clone:
//
//	go run ./internal/dist [-out FOLDER] [-version VERSION] [OS/ARCH ...]
package main

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
)

var platforms = []string{"linux/amd64", "linux/arm64", "darwin/amd64", "darwin/arm64", "windows/amd64", "windows/arm64"}

// versionPattern holds what is safe both in a file's name and in the linker's flags.
var versionPattern = regexp.MustCompile(`^\w[\w.+-]{0,63}$`)

func main() {
	out := flag.String("out", "dist", "the folder to write to")
	version := flag.String("version", "", "the version to stamp; by default what git describe says")
	flag.Parse()
	if err := run(*out, *version, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "dist:", err)
		os.Exit(1)
	}
}

func run(out, version string, targets []string) (err error) {
	if len(targets) == 0 {
		targets = platforms
	}
	for _, target := range targets {
		if !slices.Contains(platforms, target) {
			return fmt.Errorf("%q is not one of %s", target, strings.Join(platforms, ", "))
		}
	}
	if version == "" {
		described, err := output(exec.Command("git", "describe", "--tags", "--always", "--dirty"))
		if err != nil {
			return fmt.Errorf("%w; outside a clone, give -version", err)
		}
		version = strings.TrimSpace(string(described))
	}
	if !versionPattern.MatchString(version) {
		return fmt.Errorf("the version is %q; give -version with up to 64 letters, digits and . + - _", version)
	}
	scratch, err := os.MkdirTemp("", "meshhost-dist-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	return release{version, scratch}.write(out, targets)
}

type release struct{ version, scratch string }

func (r release) write(out string, targets []string) error {
	shared, err := r.sharedFiles()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(out, 0o755); err != nil {
		return err
	}
	var sums []byte
	for _, target := range targets {
		name, archive, err := r.archive(target, shared)
		if err == nil {
			err = os.WriteFile(filepath.Join(out, name), archive, 0o644)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", target, err)
		}
		sums = fmt.Appendf(sums, "%x  %s\n", sha256.Sum256(archive), name)
		fmt.Println(filepath.Join(out, name))
	}
	return os.WriteFile(filepath.Join(out, "SHA256SUMS"), sums, 0o644)
}

// sharedFiles gives what every archive has beside its program.
func (r release) sharedFiles() (files []file, err error) {
	for _, name := range []string{"LICENSE", "README.md"} {
		data, err := os.ReadFile(name)
		if err != nil {
			return nil, fmt.Errorf("%w; run this at the top of a clone", err)
		}
		files = append(files, file{name, 0o644, data})
	}
	program, err := r.build(runtime.GOOS, runtime.GOARCH)
	if err != nil {
		return nil, err
	}
	for _, script := range [][2]string{{"bash", "meshhost.bash"}, {"zsh", "_meshhost"}, {"fish", "meshhost.fish"}, {"powershell", "meshhost.ps1"}} {
		data, err := output(exec.Command(program, "completion", script[0]))
		if err != nil {
			return nil, err
		}
		files = append(files, file{"completions/" + script[1], 0o644, data})
	}
	return files, nil
}

func (r release) archive(target string, shared []file) (name string, archive []byte, err error) {
	system, arch, _ := strings.Cut(target, "/")
	program, err := r.build(system, arch)
	if err != nil {
		return "", nil, err
	}
	data, err := os.ReadFile(program)
	if err != nil {
		return "", nil, err
	}
	pack, extension := packTar, ".tar.gz"
	if system == "windows" {
		pack, extension = packZip, ".zip"
	}
	folder := strings.Join([]string{"meshhost", r.version, system, arch}, "_")
	archive, err = pack(folder, append([]file{{filepath.Base(program), 0o755, data}}, shared...))
	return folder + extension, archive, err
}

func (r release) build(system, arch string) (program string, err error) {
	if program = filepath.Join(r.scratch, system, arch, "meshhost"); system == "windows" {
		program += ".exe"
	}
	cmd := exec.Command("go", "build", "-trimpath", "-ldflags", "-s -w -X github.com/meshhost/meshhost/host.stampedVersion="+r.version, "-o", program, "./cmd/meshhost")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+system, "GOARCH="+arch)
	_, err = output(cmd)
	return program, err
}

func output(cmd *exec.Cmd) ([]byte, error) {
	cmd.Stderr = os.Stderr
	data, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", strings.Join(cmd.Args[:2], " "), err)
	}
	return data, nil
}
