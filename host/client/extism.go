package client

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/document"
)

// downloadTimeout bounds fetching a manifest's module.
const downloadTimeout = 5 * time.Minute

// ExtismManifest is an Extism plugin's manifest. It is resolved here, by the client,
// so that no upload can make a node read a file or fetch a URL.
type ExtismManifest struct {
	dir  string
	file struct {
		Schema string `yaml:"$schema"`
		Wasm   []struct {
			Name    string            `yaml:"name"`
			Path    string            `yaml:"path"`
			URL     string            `yaml:"url"`
			Method  string            `yaml:"method"`
			Headers map[string]string `yaml:"headers"`
			Data    string            `yaml:"data"`
			Hash    string            `yaml:"hash"`
		} `yaml:"wasm"`
		Memory struct {
			MaxPages int32 `yaml:"max_pages"`
			// The node's own limits stand for these two.
			MaxResponse int64 `yaml:"max_http_response_bytes"`
			MaxVars     int64 `yaml:"max_var_bytes"`
		} `yaml:"memory"`
		Config    PluginConfig      `yaml:"config"`
		Hosts     []string          `yaml:"allowed_hosts"`
		Paths     map[string]string `yaml:"allowed_paths"`
		TimeoutMS int32             `yaml:"timeout_ms"`
	}
}

// ReadExtismManifest reads a manifest of one module. Its paths count from its own folder.
func ReadExtismManifest(path string) (*ExtismManifest, error) {
	m := &ExtismManifest{}
	err := decodeFile(path, &m.file)
	if err == nil && len(m.file.Wasm) != 1 {
		err = fmt.Errorf("%s lists %d modules under wasm; a pool runs exactly one, and links no others", path, len(m.file.Wasm))
	}
	if err == nil {
		m.dir, err = filepath.Abs(filepath.Dir(path))
	}
	return m, err
}

func (m *ExtismManifest) resolve(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(m.dir, path)
}

// Module reads, decodes or downloads the .wasm, and checks it against its hash.
func (m *ExtismManifest) Module(ctx context.Context) (wasm []byte, err error) {
	source := m.file.Wasm[0]
	switch {
	case source.Data != "":
		if wasm, err = base64.StdEncoding.DecodeString(source.Data); err != nil {
			err = fmt.Errorf("the manifest's data is not base64: %w", err)
		}
	case source.Path != "":
		wasm, err = ReadFile(m.resolve(source.Path), abi.MaxModuleSize)
	case source.URL != "":
		wasm, err = download(ctx, cmp.Or(source.Method, http.MethodGet), source.URL, source.Headers)
	default:
		err = errors.New("the manifest's module has no path, url or data")
	}
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256(wasm)
	if got := hex.EncodeToString(sum[:]); source.Hash != "" && !strings.EqualFold(strings.TrimPrefix(source.Hash, "sha256:"), got) {
		return nil, fmt.Errorf("hash mismatch: the manifest says %.80s, and the module's SHA-256 is %s", source.Hash, got)
	}
	return wasm, nil
}

func download(ctx context.Context, method, url string, headers map[string]string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, downloadTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, url, nil)
	if err != nil {
		return nil, err
	}
	for name, value := range headers {
		request.Header.Set(name, value)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered %s", request.URL.Redacted(), response.Status)
	}
	return document.ReadAll(response.Body, request.URL.Redacted(), abi.MaxModuleSize)
}

// Warnings names what the manifest asks for and Spec can't give.
func (m *ExtismManifest) Warnings() (warnings []string) {
	if m.file.Memory.MaxResponse != 0 {
		warnings = append(warnings, "max_http_response_bytes has no effect; the node's own limit applies")
	}
	if m.file.Memory.MaxVars != 0 {
		warnings = append(warnings, "max_var_bytes has no effect; the node's own limits on state apply")
	}
	for _, hostPath := range slices.Sorted(maps.Keys(m.file.Paths)) {
		if !strings.HasPrefix(hostPath, "ro:") {
			warnings = append(warnings, fmt.Sprintf("the path %q is granted for reading only", hostPath))
		}
	}
	return warnings
}

// Spec lays the manifest's config, limits, hosts and paths over a pool's spec.
// Every path is granted for reading only.
func (m *ExtismManifest) Spec(spec PoolSpec) PoolSpec {
	if len(m.file.Config) > 0 {
		spec.Config = maps.Clone(m.file.Config)
	}
	spec.Limits.Memory = cmp.Or(Size(m.file.Memory.MaxPages)<<16, spec.Limits.Memory)
	spec.Limits.Timeout = cmp.Or(Duration(m.file.TimeoutMS)*Duration(time.Millisecond), spec.Limits.Timeout)
	if len(m.file.Hosts) > 0 {
		spec.Allow.HTTP = m.file.Hosts
	}
	if len(m.file.Paths) > 0 {
		spec.Allow.Folders = map[string]string{}
	}
	for hostPath, guestPath := range m.file.Paths {
		spec.Allow.Folders[guestPath] = m.resolve(strings.TrimPrefix(hostPath, "ro:"))
	}
	return spec
}
