package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
)

func buildCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "build DIR", Short: "Build a Go plugin", Args: cobra.ExactArgs(1), RunE: func(cmd *cobra.Command, args []string) error {
		wasm, err := build(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		out := cmp.Or(text(cmd, "output"), filepath.Join(args[0], pluginName(args[0])+".wasm"))
		if err := os.WriteFile(out, wasm, 0o644); err != nil {
			return err
		}
		return show(cmd, map[string]string{"file": out}, row{out})
	}}
	cmd.Flags().StringP("output", "o", "", "the file to write; by default NAME.wasm in DIR")
	return cmd
}

// pluginName makes a module's name from that of a folder.
func pluginName(dir string) string {
	if absolute, err := filepath.Abs(dir); err == nil {
		dir = absolute
	}
	name := regexp.MustCompile(`[^a-z0-9_]+`).ReplaceAllString(strings.ToLower(filepath.Base(dir)), "-")
	name = strings.Trim(name, "-_")
	return cmp.Or(name[:min(len(name), 63)], "plugin")
}

// build compiles the plugin in dir. The compiler's messages go to stderr as they are.
func build(ctx context.Context, dir string) (wasm []byte, err error) {
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return nil, fmt.Errorf("%s is not a folder; name the one that holds the plugin's source", dir)
	}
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
		return nil, fmt.Errorf("building %s: %w", dir, err)
	}
	return client.ReadFile(out, abi.MaxModuleSize)
}

// readModule reads a .wasm file, or builds a folder.
func readModule(ctx context.Context, path string) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return build(ctx, path)
	}
	return client.ReadFile(path, abi.MaxModuleSize)
}
