package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
)

const (
	cargoManifest     = "Cargo.toml"
	cargoConfigFolder = ".cargo"
	defaultRustTarget = "wasm32-unknown-unknown"
)

func isCrate(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, cargoManifest))
	return err == nil
}

func buildRust(ctx context.Context, dir string) ([]byte, error) {
	target := rustTarget(dir)
	cmd := exec.CommandContext(ctx, "cargo", "build", "--release", "--target", target, "--message-format", "json-render-diagnostics")
	var diagnostics strings.Builder
	cmd.Dir, cmd.Stderr = dir, io.MultiWriter(os.Stderr, &diagnostics)
	cmd.WaitDelay = time.Second // a compiler may outlive an interrupted cargo, and hold its pipes
	messages, err := cmd.Output()
	switch {
	case errors.Is(err, exec.ErrNotFound):
		return nil, fmt.Errorf("cargo is not on the PATH; install Rust from https://rustup.rs, then run: rustup target add %s", target)
	case err != nil && strings.Contains(diagnostics.String(), "target may not be installed"):
		return nil, fmt.Errorf("this Rust lacks the target %s; get it with: rustup target add %[1]s", target)
	case err != nil && !errors.Is(err, exec.ErrWaitDelay):
		return nil, err
	}
	switch modules := builtModules(dir, messages); len(modules) {
	case 0:
		return nil, fmt.Errorf(`cargo made no .wasm file; %s needs a [package], and crate-type = ["cdylib"] under [lib]`, cargoManifest)
	case 1:
		return client.ReadFile(modules[0], abi.MaxModuleSize)
	default:
		return nil, fmt.Errorf("cargo made several modules; load one of them by its path: %s", strings.Join(modules, ", "))
	}
}

// rustTarget gives the nearest wasm target that cargo's config sets for dir, or the default.
// Only [build] has a key named target whose value is text, so the key is found without parsing.
func rustTarget(dir string) string {
	setting := regexp.MustCompile(`(?m)^[^#\n]*\btarget\s*=\s*\[?\s*["'](wasm[\w-]+)["']`)
	dir, _ = filepath.Abs(dir) // on failure there is nowhere to look
	for below := ""; dir != below; below, dir = dir, filepath.Dir(dir) {
		config, _ := os.ReadFile(filepath.Join(dir, cargoConfigFolder, "config.toml")) // most folders have none
		if match := setting.FindSubmatch(config); match != nil {
			return string(match[1])
		}
	}
	return defaultRustTarget
}

// builtModules finds in cargo's messages the .wasm files of the package in dir.
func builtModules(dir string, messages []byte) (modules []string) {
	ours, _ := os.Stat(filepath.Join(dir, cargoManifest)) // if it is gone, it equals no file
	for line := range bytes.Lines(messages) {
		var artifact struct {
			Manifest  string   `json:"manifest_path"`
			Filenames []string `json:"filenames"`
		}
		if json.Unmarshal(line, &artifact) != nil {
			continue // printed by a macro
		}
		if manifest, err := os.Stat(artifact.Manifest); err != nil || !os.SameFile(manifest, ours) {
			continue
		}
		for _, file := range artifact.Filenames {
			if filepath.Ext(file) == ".wasm" {
				modules = append(modules, file)
			}
		}
	}
	return modules
}
