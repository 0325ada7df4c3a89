package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
)

func buildCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "build DIR", Short: "Build a Go or Rust plugin", Args: cobra.ExactArgs(1), RunE: func(cmd *cobra.Command, args []string) error {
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
func build(ctx context.Context, dir string) ([]byte, error) {
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return nil, fmt.Errorf("%s is not a folder; name the one that holds the plugin's source", dir)
	}
	compile := buildGo
	if isCrate(dir) {
		compile = buildRust
	}
	wasm, err := compile(ctx, dir)
	if err != nil {
		return nil, fmt.Errorf("building %s: %w", dir, err)
	}
	return wasm, nil
}

// readModule reads a .wasm file, or builds a folder.
func readModule(ctx context.Context, path string) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return build(ctx, path)
	}
	return client.ReadFile(path, abi.MaxModuleSize)
}
