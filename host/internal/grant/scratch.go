package grant

import (
	"path"
	"strings"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	minScratchSize = wire.Size(64 << 10)
	maxScratchPath = 255
)

// checkScratch refuses a scratch folder that is malformed, or would hide a granted folder.
func checkScratch(spec wire.PoolSpec) error {
	scratch := spec.Allow.Scratch
	if scratch == (wire.Scratch{}) {
		return nil
	}
	if scratch.Size < minScratchSize {
		return wire.Errorf(wire.Invalid, "allow.scratch.size is %s; it must be at least %s",
			scratch.Size, minScratchSize)
	}
	if !path.IsAbs(scratch.Folder()) || strings.Contains(scratch.Path, "\x00") || len(scratch.Path) > maxScratchPath {
		return wire.Errorf(wire.Invalid,
			"allow.scratch.path is %.80q; write an absolute path of up to %d bytes, such as /tmp",
			scratch.Path, maxScratchPath)
	}
	for name := range spec.Allow.Folders {
		if path.Clean(name) == scratch.Folder() {
			return wire.Errorf(wire.Invalid, "%.80q is both in allow.folders and the scratch folder; "+
				"give allow.scratch another path", name)
		}
	}
	return nil
}
