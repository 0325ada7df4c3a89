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
	"github.com/meshhost/meshhost/plugins"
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

// Wasm gives the bytes of an uploaded or a stock module.
func (g Group) Wasm(code Code) ([]byte, error) {
	if code == StockSummarizer {
		return plugins.Summarizer(), nil
	}
	if wasm, found := plugins.Placement(code.Module); found && code.Digest == stockDigest {
		return wasm, nil
	}
	return g.Blob(code.Digest)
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

// SweepBlobs removes, among some digests, the bytes that no version names: those of dropped
// versions and of uploads that were cut short. An upload that is under way then gets ErrOvertaken.
func (g Group) SweepBlobs(ctx context.Context, among func(digest string) bool) (err error) {
	used := g.Catalog().digests()
	scanErr := store.Prefixed{Prefix: blobPrefix, Base: g}.Scan("", "", func(item store.Item) bool {
		if !used[item.Key] && among(item.Key) {
			_, err = g.Propose(ctx, append([]byte{commandDropBlob}, item.Key...))
		}
		return err == nil
	})
	return cmp.Or(scanErr, err)
}

// countChunks gives how many of a blob's first chunks are stored.
func countChunks(state store.Reader, digest string) (uint64, error) {
	data, found, err := state.Get(blobPrefix + digest)
	if err != nil || !found {
		return 0, err
	}
	d := codec.Decoder{Rest: data}
	count := d.Uint()
	return count, d.Err
}

func applyPutChunk(state store.Overlay, digest string, number uint64, chunk []byte) (any, error) {
	count, err := countChunks(state, digest)
	switch {
	case err != nil || number > count:
		return ErrOvertaken, err
	case number == count:
		state.Changes.Put(chunkKey(digest, number), chunk)
		state.Changes.Put(blobPrefix+digest, codec.AppendUints(nil, count+1))
	}
	return nil, nil
}

// hasBlobs reports whether every version that a change names is stored whole.
func hasBlobs(state store.Reader, change Change) (bool, error) {
	for _, m := range change.Modules {
		for i := 0; m != nil && i < len(m.Versions); i++ {
			if count, err := countChunks(state, m.Versions[i].Digest); err != nil || count*chunkSize < uint64(m.Versions[i].Size) {
				return false, err
			}
		}
	}
	return true, nil
}

func (m *Machine) applyDropBlob(state store.Overlay, digest string) error {
	count, err := countChunks(state, digest)
	if err != nil || m.Catalog().digests()[digest] {
		return err
	}
	for number := range count {
		state.Changes.Delete(chunkKey(digest, number))
	}
	state.Changes.Delete(blobPrefix + digest)
	return nil
}
