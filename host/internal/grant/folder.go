package grant

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/meshhost/meshhost/host/internal/limits"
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
				if err := checkDescriptors(outer); err != nil {
					return nil, err
				}
				return outer.OpenRoot(inside)
			}
		}
		return nil, errors.New("it is under none of this node's folder_roots")
	}}
}

// checkDescriptors fails if a file that a plugin opened now would take a descriptor that the node keeps for itself.
// It opens the root once more, to learn which descriptor is next.
func checkDescriptors(root *os.Root) error {
	probe, err := root.Open(".")
	if err != nil {
		return err
	}
	defer probe.Close()
	raw, err := probe.SyscallConn()
	if err != nil {
		return fmt.Errorf("look at %s: %w", root.Name(), err)
	}
	return limits.PluginCeiling.Check(raw)
}

// CheckFolders names the first granted folder that this node can't open.
func CheckFolders(allow wire.Allow, roots []string) error {
	for _, name := range slices.Sorted(maps.Keys(allow.Folders)) {
		hostPath := allow.Folders[name]
		if !path.IsAbs(name) || strings.Contains(name, "\x00") || !filepath.IsAbs(hostPath) {
			return wire.Errorf(wire.Invalid, "allow.folders has %.80q: %.200q; write the guest's path and then the node's, both absolute", name, hostPath)
		}
		root, err := folder(name, hostPath, roots).Open()
		if errors.Is(err, syscall.EMFILE) {
			return wire.Errorf(wire.Overloaded, "the folder %.200q can't be checked now: %v", hostPath, err)
		}
		if err != nil {
			return wire.Errorf(wire.Denied, "the folder %.200q can't be granted: %v", hostPath, err)
		}
		_ = root.Close() // it was only opened
	}
	return nil
}
