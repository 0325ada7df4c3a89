package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/internal/timezone"
)

// buildGo adds the time zone database only to a plugin that uses it, since it takes 400 KB of each instance's memory.
func buildGo(ctx context.Context, dir string) ([]byte, error) {
	wasm, err := compileGo(ctx, dir)
	if err != nil || !timezone.IsMissing(wasm) {
		return wasm, err
	}
	// The flag -tags replaces the tags that GOFLAGS may set, so those are repeated.
	tags, err := goCommand(ctx, dir, "list", "-f", `{{range context.BuildTags}}{{.}},{{end}}`, "unsafe").Output()
	if err != nil {
		return nil, fmt.Errorf("listing the build tags: %w", err)
	}
	return compileGo(ctx, dir, "-tags", strings.TrimSpace(string(tags))+timezone.BuildTag)
}

func compileGo(ctx context.Context, dir string, flags ...string) (wasm []byte, err error) {
	scratch, err := os.MkdirTemp("", "meshhost-build-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	out := filepath.Join(scratch, "plugin.wasm")
	// Without a VCS stamp the same source gives the same digest, and so no new version.
	args := append([]string{"build", "-buildmode=c-shared", "-buildvcs=false", "-o", out}, flags...)
	cmd := goCommand(ctx, dir, append(args, ".")...)
	cmd.Stdout = os.Stderr
	if err := cmd.Run(); err != nil {
		return nil, err
	}
	return client.ReadFile(out, abi.MaxModuleSize)
}

func goCommand(ctx context.Context, dir string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "GOOS=wasip1", "GOARCH=wasm", "CGO_ENABLED=0")
	cmd.Stderr = os.Stderr
	return cmd
}
