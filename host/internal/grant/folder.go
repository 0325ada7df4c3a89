package grant

import (
	"errors"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// folder opens a path through the root that it lies under, so that no link leads out of that.
func folder(name, hostPath string, roots []string) sandbox.Folder {
	return sandbox.Folder{Name: name, Open: func() (*os.Root, error) {
		for _, root := range roots {
			if inside, err := filepath.Rel(root, hostPath); err == nil && filepath.IsLocal(inside) {
				outer, err := os.OpenRoot(root)
				if err != nil {
					return nil, err
				}
				defer outer.Close()
				return outer.OpenRoot(inside)
			}
		}
		return nil, errors.New("it is under none of this node's folder_roots")
	}}
}

// CheckFolders names the first granted folder that this node can't open.
func CheckFolders(allow wire.Allow, roots []string) error {
	for _, name := range slices.Sorted(maps.Keys(allow.Folders)) {
		hostPath := allow.Folders[name]
		if !path.IsAbs(name) || strings.Contains(name, "\x00") || !filepath.IsAbs(hostPath) {
			return wire.Errorf(wire.Invalid, "allow.folders has %.80q: %.200q; write the guest's path and then the node's, both absolute", name, hostPath)
		}
		root, err := folder(name, hostPath, roots).Open()
		if err != nil {
			return wire.Errorf(wire.Denied, "the folder %.200q can't be granted: %v", hostPath, err)
		}
		_ = root.Close() // it was only opened
	}
	return nil
}
