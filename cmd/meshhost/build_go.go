package main

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
)

func buildGo(ctx context.Context, dir string) (wasm []byte, err error) {
	scratch, err := os.MkdirTemp("", "meshhost-build-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	out := filepath.Join(scratch, "plugin.wasm")
	// Without a VCS stamp the same source gives the same digest, and so no new version.
	cmd := exec.CommandContext(ctx, "go", "build", "-buildmode=c-shared", "-buildvcs=false", "-o", out, ".")
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOOS=wasip1", "GOARCH=wasm", "CGO_ENABLED=0")
	cmd.Stdout, cmd.Stderr = os.Stderr, os.Stderr
	if err := cmd.Run(); err != nil {
		return nil, err
	}
	return client.ReadFile(out, abi.MaxModuleSize)
}
