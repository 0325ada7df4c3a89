package control

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A module goes through the log in chunks, one per turn, so that calls don't
// wait behind one long sync.
const chunkSize = 512 << 10

// Digest gives the address of a module's bytes.
func Digest(wasm []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(wasm)) }

func chunkKey(digest string, number uint64) string {
	return fmt.Sprintf("%s%s/%06d", chunkPrefix, digest, number)
}

func (c *Catalog) digests() map[string]bool {
	used := map[string]bool{}
	for _, m := range c.Modules {
		for _, v := range m.Versions {
			used[v.Digest] = true
		}
	}
	return used
}

// PutBlob stores a module's bytes. They stay once a Version names their digest,
// and otherwise until the next SweepBlobs.
func (g Group) PutBlob(ctx context.Context, digest string, wasm []byte) error {
	if g.Catalog().digests()[digest] {
		return nil
	}
	var number uint64
	for chunk := range slices.Chunk(wasm, chunkSize) {
		if err := g.Writable(); err != nil {
			return err
		}
		command := codec.AppendUints(codec.AppendBytes([]byte{commandPutChunk}, digest), number)
		if _, err := g.Propose(ctx, append(command, chunk...)); err != nil {
			return err
		}
		number++
	}
	return nil
}

// Blob gives a module's bytes, checked against their digest.
func (g Group) Blob(digest string) ([]byte, error) {
	var chunks [][]byte
	err := store.Prefixed{Prefix: chunkPrefix + digest + "/", Base: g}.Scan("", "", func(item store.Item) bool {
		chunks = append(chunks, item.Value)
		return true
	})
	wasm := slices.Concat(chunks...)
	switch {
	case err != nil:
		return nil, err
	case len(chunks) == 0:
		return nil, wire.Errorf(wire.NotFound, "module %s is no longer kept", digest)
	case Digest(wasm) != digest:
		return nil, fmt.Errorf("the stored copy of module %s is damaged", digest)
	}
	return wasm, nil
}

// SweepBlobs removes the bytes that no version names: those of dropped versions
// and of uploads that were cut short. It must not run during an upload.
func (g Group) SweepBlobs(ctx context.Context) (err error) {
	used := g.Catalog().digests()
	scanErr := store.Prefixed{Prefix: blobPrefix, Base: g}.Scan("", "", func(item store.Item) bool {
		if !used[item.Key] {
			_, err = g.Propose(ctx, append([]byte{commandDropBlob}, item.Key...))
		}
		return err == nil
	})
	return cmp.Or(scanErr, err)
}

func (m *Machine) applyDropBlob(state store.Overlay, digest string) error {
	data, found, err := state.Get(blobPrefix + digest)
	if err != nil || !found || m.catalog.Load().digests()[digest] {
		return err
	}
	d := codec.Decoder{Rest: data}
	for number := range d.Uint() {
		state.Changes.Delete(chunkKey(digest, number))
	}
	state.Changes.Delete(blobPrefix + digest)
	return d.Err
}
