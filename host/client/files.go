package client

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// ReadFile reads a file, or stdin if path is "-", and refuses more than limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	if path == "-" {
		return document.ReadAll(os.Stdin, "the input", limit)
	}
	return document.ReadFile(path, limit)
}

func decodeFile(path string, v any) error {
	data, err := ReadFile(path, document.MaxSize)
	if err != nil {
		return err
	}
	if err := document.Decode(data, v); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// ReadPoolFile reads a pool's spec from YAML or JSON, over what base holds.
func ReadPoolFile(path string, base PoolSpec) (PoolSpec, error) {
	pool := document.Pool{PoolSpec: base}
	err := decodeFile(path, &pool)
	return pool.PoolSpec, err
}

// Manifest is a file of modules and pools.
type Manifest struct {
	Modules []ManifestModule `yaml:"modules"`
	Pools   []ManifestPool   `yaml:"pools"`
}

// ManifestModule names a .wasm file, the folder of a plugin to build, or an oci:// reference.
type ManifestModule struct {
	Name string `yaml:"name"`
	File string `yaml:"file"`
}

// ManifestPool is a PoolSpec with a Name.
type ManifestPool = document.Pool

// ReadManifest reads a manifest. Its paths count from its own folder.
func ReadManifest(path string) (Manifest, error) {
	var m Manifest
	if err := decodeFile(path, &m); err != nil {
		return m, err
	}
	seen := map[string]bool{}
	check := func(kind string, index int, name, needed, value string) error {
		switch {
		case name == "" || value == "":
			return fmt.Errorf("%s: %s number %d needs a name and a %s", path, kind, index+1, needed)
		case seen[kind+name]:
			return fmt.Errorf("%s: the %s %q is listed twice", path, kind, name)
		}
		seen[kind+name] = true
		return wire.CheckName(kind, name)
	}
	for i, module := range m.Modules {
		if err := check("module", i, module.Name, "file", module.File); err != nil {
			return m, err
		}
		if !filepath.IsAbs(module.File) && !strings.HasPrefix(module.File, "oci://") {
			m.Modules[i].File = filepath.Join(filepath.Dir(path), module.File)
		}
	}
	for i, pool := range m.Pools {
		if err := check("pool", i, pool.Name, "module", pool.Module); err != nil {
			return m, err
		}
	}
	if len(seen) == 0 {
		return m, fmt.Errorf("%s lists no modules and no pools", path)
	}
	return m, nil
}

// Text gives what an editor has saved, in UTF-8 or UTF-16, as plain UTF-8.
func Text(data []byte) ([]byte, error) { return document.ToUTF8(data) }
