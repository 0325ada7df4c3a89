package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func moduleCommand() *cobra.Command {
	return group("module", "Load, list, roll back, push and sign modules",
		addStageFlags(addRegistryFlag(remote("load [NAME] FILE|DIR|oci://REF", "Upload a .wasm file, an OCI artifact or the module of an Extism manifest, or build and upload a folder", cobra.RangeArgs(1, 2), loadModule))),
		pushCommand(), keygenCommand(), signCommand(), verifyCommand(), trustCommand(),
		remote("promote NAME", "Give the staged version to all containers now", cobra.ExactArgs(1), func(s session) error { return s.showVersion(s.Promote(s.ctx, s.args[0])) }),
		remote("list", "List the modules", cobra.NoArgs, listModules),
		remote("get NAME", "List a module's versions", cobra.ExactArgs(1), getModule),
		remote("rollback NAME", "Go back to the version before the current one", cobra.ExactArgs(1), func(s session) error {
			version, err := s.Rollback(s.ctx, s.args[0])
			return s.showVersion(version, err)
		}),
		remote("delete NAME", "Delete a module that no pool uses", cobra.ExactArgs(1), func(s session) error {
			return s.DeleteModule(s.ctx, s.args[0])
		}))
}

func loadModule(s session) (err error) {
	source := s.args[len(s.args)-1]
	name, extension := filepath.Clean(source), strings.ToLower(filepath.Ext(source))
	isManifest := !isArtifact(source) && slices.Contains([]string{".json", ".yaml", ".yml"}, extension)
	if isArtifact(source) {
		artifact, err := parseArtifact(s.cmd, source)
		if err != nil {
			return err
		}
		name = artifact.Name()
	} else if isManifest || extension == ".wasm" {
		name = name[:len(name)-len(extension)]
	}
	if name = pluginName(name); len(s.args) == 2 {
		name = s.args[0]
	}
	var wasm []byte
	if isManifest {
		wasm, err = readManifestModule(s.ctx, source)
	} else {
		wasm, err = readSource(s.cmd, source)
	}
	if err != nil {
		return err
	}
	return s.showVersion(s.upload(name, wasm))
}

func readManifestModule(ctx context.Context, path string) ([]byte, error) {
	manifest, err := client.ReadExtismManifest(path)
	if err != nil {
		return nil, err
	}
	if !manifest.Spec(client.PoolSpec{}).Equal(client.PoolSpec{}) {
		fmt.Fprintln(os.Stderr, "The manifest's config, limits and grants belong to a pool: pass it to `meshhost pool create` with --manifest.")
	}
	return manifest.Module(ctx)
}

func (s session) showVersion(v client.ModuleVersion, err error) error {
	if err != nil {
		return err
	}
	return show(s.cmd, v, row{"NAME", "VERSION", "DIGEST"}, row{v.Name, v.Version, v.Digest})
}

func listModules(s session) error {
	list, err := s.Modules(s.ctx)
	if err != nil {
		return err
	}
	rows := []row{{"NAME", "VERSION", "BYTES", "POOLS"}}
	for _, m := range list.Modules {
		rows = append(rows, row{m.Name, m.Version, m.Size, strings.Join(m.Pools, ",")})
	}
	return show(s.cmd, list, rows...)
}

func getModule(s session) error {
	m, err := s.Module(s.ctx, s.args[0])
	if err != nil {
		return err
	}
	rows := []row{{"VERSION", "CURRENT", "UPLOADED", "DIGEST"}}
	for _, v := range m.Versions {
		rows = append(rows, row{v.Version, v.Version == m.Version, v.Uploaded.Format(time.RFC3339), v.Digest})
	}
	if r := m.Rollout; r != nil && !wantsJSON(s.cmd) {
		defer fmt.Printf("version %d was staged on %d%% of containers: %s %s\n", r.Version, r.Percent, r.State, printable(r.Reason, ""))
	}
	return show(s.cmd, m, rows...)
}
