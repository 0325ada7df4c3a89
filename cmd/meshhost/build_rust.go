package main

import (
	"bytes"
	"cmp"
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

	// wasiRustTarget is the one that new projects name.
	wasiRustTarget = "wasm32-wasip1"
	// bareRustTarget is for a project that names none.
	bareRustTarget = "wasm32-unknown-unknown"
)

var errNoCargo = errors.New("cargo is not on the PATH; install Rust from https://rustup.rs")

func isCrate(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, cargoManifest))
	return err == nil
}

func buildRust(ctx context.Context, dir string) ([]byte, error) {
	target, err := rustTarget(ctx, dir)
	if errors.Is(err, exec.ErrNotFound) {
		return nil, errNoCargo
	} else if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, "cargo", "build", "--release", "--target", target, "--message-format", "json-render-diagnostics")
	var diagnostics strings.Builder
	cmd.Dir, cmd.Stderr = dir, io.MultiWriter(os.Stderr, &diagnostics)
	cmd.WaitDelay = time.Second // a compiler may outlive an interrupted cargo, and hold its pipes
	messages, err := cmd.Output()
	switch {
	case errors.Is(err, exec.ErrNotFound):
		return nil, errNoCargo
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

// rustTarget gives the target that cargo's config sets for dir, or else the one in its manifest.
func rustTarget(ctx context.Context, dir string) (string, error) {
	if target := targetInConfig(dir); target != "" {
		return target, nil
	}
	target, err := targetInManifest(ctx, dir)
	return cmp.Or(target, bareRustTarget), err
}

// targetInManifest gives the target under [package.metadata.meshhost], or "". Unlike one in cargo's
// config it does not apply to cargo test, which has to run natively.
func targetInManifest(ctx context.Context, dir string) (string, error) {
	cmd := exec.CommandContext(ctx, "cargo", "metadata", "--format-version", "1", "--no-deps", "--quiet")
	cmd.Dir, cmd.Stderr = dir, os.Stderr
	listing, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("reading %s: %w", cargoManifest, err)
	}
	var workspace struct {
		Packages []struct {
			Manifest string          `json:"manifest_path"`
			Metadata json.RawMessage `json:"metadata"`
		} `json:"packages"`
	}
	if err := json.Unmarshal(listing, &workspace); err != nil {
		return "", fmt.Errorf("reading the output of cargo metadata: %w", err)
	}
	for _, crate := range workspace.Packages {
		if isManifestOf(dir, crate.Manifest) {
			return targetInMetadata(crate.Metadata)
		}
	}
	return "", nil
}

func targetInMetadata(metadata json.RawMessage) (string, error) {
	var tools struct {
		Meshhost struct {
			Target *string `json:"target"`
		} `json:"meshhost"`
	}
	err := json.Unmarshal(metadata, &tools)
	target := tools.Meshhost.Target
	switch {
	case err == nil && target == nil:
		return "", nil
	case err == nil && strings.HasPrefix(*target, "wasm"):
		return *target, nil
	}
	return "", fmt.Errorf("the target under [package.metadata.meshhost] in %s must be one for WebAssembly, such as %q",
		cargoManifest, wasiRustTarget)
}

func isManifestOf(dir, path string) bool {
	ours, err := os.Stat(filepath.Join(dir, cargoManifest))
	if err != nil {
		return false
	}
	other, err := os.Stat(path)
	return err == nil && os.SameFile(ours, other)
}

// targetInConfig gives the nearest wasm target that cargo's config sets for dir, or "".
// Only [build] has a key named target whose value is text, so the key is found without parsing.
func targetInConfig(dir string) string {
	setting := regexp.MustCompile(`(?m)^[^#\n]*\btarget\s*=\s*\[?\s*["'](wasm[\w-]+)["']`)
	dir, _ = filepath.Abs(dir) // on failure there is nowhere to look
	for below := ""; dir != below; below, dir = dir, filepath.Dir(dir) {
		config, _ := os.ReadFile(filepath.Join(dir, cargoConfigFolder, "config.toml")) // most folders have none
		if match := setting.FindSubmatch(config); match != nil {
			return string(match[1])
		}
	}
	return ""
}

// builtModules finds in cargo's messages the .wasm files of the package in dir.
func builtModules(dir string, messages []byte) (modules []string) {
	for line := range bytes.Lines(messages) {
		var artifact struct {
			Manifest  string   `json:"manifest_path"`
			Filenames []string `json:"filenames"`
		}
		if json.Unmarshal(line, &artifact) != nil {
			continue // printed by a macro
		}
		if !isManifestOf(dir, artifact.Manifest) {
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
