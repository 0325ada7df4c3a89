package oci

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2"
	"oras.land/oras-go/v2/content"

	"github.com/meshhost/meshhost/abi"
)

const (
	configType = "application/vnd.wasm.config.v0+json"
	layerType  = "application/wasm"
	// coreOS is the layout's os for every core module, whether or not it imports WASI.
	coreOS = "wasip1"
	// maxJSONSize bounds a manifest and a config.
	maxJSONSize = 4 << 20
)

var errComponent = errors.New("it is a component, and meshhost runs core modules; build for wasip1, not wasip2")

type config struct {
	Created      string   `json:"created"`
	Architecture string   `json:"architecture"`
	OS           string   `json:"os"`
	LayerDigests []string `json:"layerDigests"`
	Component    any      `json:"component,omitempty"`
}

func checkModule(wasm []byte) error {
	switch version, isWasm := bytes.CutPrefix(wasm, []byte("\x00asm")); {
	case !isWasm || len(version) < 4:
		return errors.New("its bytes are not WebAssembly")
	case version[2] == 1:
		return errComponent
	}
	return nil
}

// Push stores a module under the artifact's tag, and gives the reference that pins it by digest.
func (a Artifact) Push(ctx context.Context, wasm []byte) (pinned string, err error) {
	err = a.transfer(ctx, "pushing", func(ctx context.Context) error {
		reference := a.repo.Reference
		if reference.ValidateReferenceAsTag() != nil {
			return errors.New("a push needs a tag, not a digest")
		}
		if err := checkModule(wasm); err != nil {
			return err
		}
		layer, err := a.pushBlob(ctx, layerType, wasm)
		if err != nil {
			return err
		}
		layer.Annotations = map[string]string{ocispec.AnnotationTitle: a.Name() + ".wasm"} // the file that `oras pull` writes
		text, err := json.Marshal(config{Created: time.Now().UTC().Format(time.RFC3339), Architecture: "wasm", OS: coreOS, LayerDigests: []string{layer.Digest.String()}})
		if err != nil {
			return err
		}
		manifest := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, Layers: []ocispec.Descriptor{layer}}
		manifest.SchemaVersion = 2
		if manifest.Config, err = a.pushBlob(ctx, configType, text); err != nil {
			return err
		}
		if text, err = json.Marshal(manifest); err != nil {
			return err
		}
		pushed, err := oras.TagBytes(ctx, a.repo, manifest.MediaType, text, reference.Reference)
		reference.Reference = pushed.Digest.String()
		pinned = Scheme + reference.String()
		return err
	})
	return pinned, err
}

func (a Artifact) pushBlob(ctx context.Context, mediaType string, data []byte) (ocispec.Descriptor, error) {
	blob := content.NewDescriptorFromBytes(mediaType, data)
	if exists, err := a.repo.Exists(ctx, blob); exists || err != nil {
		return blob, err
	}
	return blob, a.repo.Push(ctx, blob, bytes.NewReader(data))
}

// Pull gives the artifact's module. All that it reads is checked against its digest.
func (a Artifact) Pull(ctx context.Context) (wasm []byte, err error) {
	err = a.transfer(ctx, "pulling", func(ctx context.Context) error {
		layer, err := a.findLayer(ctx)
		if err != nil {
			return err
		}
		if wasm, err = a.fetchBlob(ctx, "module", layer, abi.MaxModuleSize); err != nil {
			return err
		}
		return checkModule(wasm)
	})
	return wasm, err
}

func (a Artifact) findLayer(ctx context.Context) (layer ocispec.Descriptor, err error) {
	found, text, err := oras.FetchBytes(ctx, a.repo, a.repo.Reference.Reference, oras.FetchBytesOptions{MaxBytes: maxJSONSize})
	if err != nil {
		return layer, err
	}
	var manifest ocispec.Manifest
	switch err := json.Unmarshal(text, &manifest); {
	case err != nil:
		return layer, fmt.Errorf("its manifest is malformed: %w", err)
	case manifest.Config.MediaType == "":
		return layer, fmt.Errorf("it is not a Wasm artifact, but a %.100q", found.MediaType)
	case manifest.Config.MediaType != configType:
		return layer, fmt.Errorf("it is not a Wasm artifact: its config is %.100q, not %s", manifest.Config.MediaType, configType)
	}
	layers := slices.DeleteFunc(manifest.Layers, func(l ocispec.Descriptor) bool { return l.MediaType != layerType })
	if len(layers) != 1 {
		return layer, fmt.Errorf("it has %d layers of %s, and a module is one", len(layers), layerType)
	}
	if text, err = a.fetchBlob(ctx, "config", manifest.Config, maxJSONSize); err != nil {
		return layer, err
	}
	var c config
	if err := json.Unmarshal(text, &c); err != nil {
		return layer, fmt.Errorf("its config is malformed: %w", err)
	}
	if c.Component != nil || c.OS == "wasip2" {
		return layer, errComponent
	}
	return layers[0], nil
}

func (a Artifact) fetchBlob(ctx context.Context, what string, blob ocispec.Descriptor, limit int64) ([]byte, error) {
	if blob.Size > limit {
		return nil, fmt.Errorf("its %s has %d bytes; the limit is %dMiB", what, blob.Size, limit>>20)
	}
	if err := blob.Digest.Validate(); err != nil {
		return nil, fmt.Errorf("its %s has the digest %.100q: %w", what, blob.Digest, err)
	}
	data, err := content.FetchAll(ctx, a.repo.Blobs(), blob)
	if errors.Is(err, content.ErrMismatchedDigest) {
		return nil, fmt.Errorf("the %s that the registry sent does not match its digest, %s", what, blob.Digest)
	}
	return data, err
}
