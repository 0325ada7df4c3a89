package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/plugins"
)

func applyCommand() *cobra.Command {
	cmd := remote("apply -f FILE", "Load the modules and pools of a YAML file", cobra.NoArgs, apply)
	cmd.Flags().StringP("file", "f", "", "the file, or - for standard input")
	return addRegistryFlag(cmd)
}

func apply(s session) error {
	file := text(s.cmd, "file")
	if file == "" {
		return errors.New("name the file with -f")
	}
	manifest, err := client.ReadManifest(file)
	if err != nil {
		return err
	}
	// Everything is read and built before anything is sent.
	binaries := make([][]byte, len(manifest.Modules))
	for i, module := range manifest.Modules {
		if binaries[i], err = readSource(s.cmd, module.File); err != nil {
			return fmt.Errorf("module %s: %w", module.Name, err)
		}
	}
	for _, pool := range manifest.Pools {
		for _, reference := range []string{pool.Module, cmp.Or(pool.PlacementModule, pool.Module)} {
			name, _, _ := strings.Cut(reference, "@")
			_, stock := plugins.Placement(pool.PlacementModule)
			if (!stock || reference == pool.Module) && !slices.ContainsFunc(manifest.Modules, func(m client.ManifestModule) bool { return m.Name == name }) {
				if _, err := s.Module(s.ctx, name); err != nil {
					return fmt.Errorf("pool %s: %w", pool.Name, err)
				}
			}
		}
	}
	done := struct {
		Modules []client.ModuleVersion `json:"modules"`
		Pools   []client.Pool          `json:"pools"`
	}{[]client.ModuleVersion{}, []client.Pool{}}
	rows := []row{{"KIND", "NAME", "VERSION"}}
	for i, module := range manifest.Modules {
		version, err := s.PutModule(s.ctx, module.Name, binaries[i])
		if err != nil {
			return errors.Join(show(s.cmd, done, rows...), fmt.Errorf("stopped at module %s: %w", module.Name, err))
		}
		done.Modules, rows = append(done.Modules, version), append(rows, row{"module", module.Name, version.Version})
	}
	for _, entry := range manifest.Pools {
		pool, err := s.PutPool(s.ctx, entry.Name, entry.PoolSpec)
		if err != nil {
			return errors.Join(show(s.cmd, done, rows...), fmt.Errorf("stopped at pool %s: %w", entry.Name, err))
		}
		done.Pools, rows = append(done.Pools, pool), append(rows, row{"pool", pool.Name, pool.Version})
	}
	return show(s.cmd, done, rows...)
}
