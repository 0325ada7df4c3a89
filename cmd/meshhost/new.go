package main

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost"
)

// templates has a folder per language, and one for both. Their files end in .tmpl
// so that Go and cargo take no notice of them here.
//
//go:embed all:templates
var templates embed.FS

// sdkFolder is where a project keeps its copy of the SDK.
const sdkFolder = "meshhost-sdk"

var languages = map[string]struct {
	sdk     fs.FS
	sdkRoot string // left off the paths of sdk
	test    string
}{
	"go":   {meshhost.GoSDK, "", "go test"},
	"rust": {meshhost.RustSDK, "sdk/rust/", "cargo test"},
}

func newCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "new NAME", Short: "Start a plugin in a new folder", Args: cobra.ExactArgs(1), RunE: func(cmd *cobra.Command, args []string) error {
		name, lang := args[0], text(cmd, "lang")
		if cmd.Flags().Changed("target") && lang != "rust" {
			return errors.New("--target is only for --lang rust")
		}
		if err := newProject(name, lang, text(cmd, "target")); err != nil {
			return err
		}
		return show(cmd, map[string]string{"folder": name, "lang": lang},
			row{"created", name}, row{"test it", "cd " + name + " && " + languages[lang].test}, row{"serve it", "meshhost dev " + name})
	}}
	cmd.Flags().String("lang", "go", "go or rust")
	cmd.Flags().String("target", wasiRustTarget, "what a Rust plugin is built for; or "+bareRustTarget)
	return cmd
}

func newProject(name, lang, target string) error {
	language, known := languages[lang]
	if !known {
		return fmt.Errorf("--lang is %q; use go or rust", lang)
	}
	if target != wasiRustTarget && target != bareRustTarget {
		return fmt.Errorf("--target is %.80q; use %s or %s", target, wasiRustTarget, bareRustTarget)
	}
	// The name is that of a folder, a module, a pool and a crate, and cargo wants a letter first.
	if pluginName(name) != name || name[0] < 'a' {
		return fmt.Errorf("%.80q can't name a plugin: use 1 to 63 of a-z, 0-9, - and _, starting with a letter and ending with a letter or digit", name)
	}
	if entries, err := os.ReadDir(name); len(entries) > 0 {
		return fmt.Errorf("the folder %s is not empty; pick another name", name)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s can't be the plugin's folder: %w", name, err)
	}
	err := eachFile(language.sdk, ".", func(path string, data []byte) error {
		if strings.HasSuffix(path, "_test.go") {
			return nil
		}
		return writeNew(filepath.Join(name, sdkFolder, strings.TrimPrefix(path, language.sdkRoot)), data)
	})
	placeholders := strings.NewReplacer("{{name}}", name, "{{target}}", target)
	for _, root := range []string{"templates/common", "templates/" + lang} {
		if err != nil {
			break
		}
		err = eachFile(templates, root, func(path string, data []byte) error {
			path = strings.TrimSuffix(strings.TrimPrefix(path, root), ".tmpl")
			return writeNew(filepath.Join(name, path), []byte(placeholders.Replace(string(data))))
		})
	}
	return err
}

func eachFile(files fs.FS, root string, visit func(path string, data []byte) error) error {
	return fs.WalkDir(files, root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := fs.ReadFile(files, path)
		if err != nil {
			return err
		}
		return visit(path, data)
	})
}

func writeNew(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, data, 0o644)
}
