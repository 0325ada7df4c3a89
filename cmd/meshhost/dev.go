package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/fsnotify/fsnotify"
	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
)

const (
	// devData is dev's data folder, inside the plugin's.
	devData  = ".meshhost"
	poolFile = "pool.yaml"
	// settleTime lets an editor finish saving.
	settleTime = 150 * time.Millisecond
)

func devCommand() *cobra.Command {
	shown := host.DefaultSettings()
	shown.Data, shown.PeerListen = "DIR/"+devData, ""
	return addNodeFlags(shown, &cobra.Command{
		Use: "dev DIR", Short: "Build a plugin, serve it, and reload it on save", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return dev(cmd, args[0]) },
	})
}

func dev(cmd *cobra.Command, dir string) (err error) {
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, watcher.Close()) }()
	if err := watchTree(watcher, dir); err != nil {
		return err
	}
	wasm, err := build(cmd.Context(), dir)
	if err != nil {
		return err
	}
	settings := host.DefaultSettings()
	settings.Data, settings.PeerListen = filepath.Join(dir, devData), ""
	return runNode(cmd, settings, func(ctx context.Context, node *host.Node, _ host.Settings) error {
		c, err := client.New(client.Options{URL: node.URL(), Token: node.Token(), RetryFor: -1})
		if err != nil {
			return err
		}
		if err := load(ctx, c, dir, wasm); err != nil {
			return err
		}
		name := pluginName(dir)
		fmt.Printf("\n  curl -X POST -H %s %s\n\n", shellQuote("Authorization: Bearer "+node.Token()),
			shellQuote(node.URL()+"/v1/pools/"+name+"/call/"+url.PathEscape(sampleMethod(ctx, c, name))+"?key=demo"))
		fmt.Printf("The dashboard is at %s/, and takes the same token.\n", node.URL())
		for awaitSave(ctx, watcher, dir) {
			if wasm, err = build(ctx, dir); err == nil {
				err = load(ctx, c, dir, wasm)
			}
			if err != nil && ctx.Err() == nil {
				report(fmt.Errorf("the last good version is still serving: %w", err))
			}
		}
		return nil
	})
}

// load puts the plugin's module and pool on the node.
func load(ctx context.Context, c *client.Client, dir string, wasm []byte) error {
	name := pluginName(dir)
	spec, err := client.ReadPoolFile(filepath.Join(dir, poolFile), client.PoolSpec{})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	spec.Module = name
	version, err := c.PutModule(ctx, name, wasm)
	if err != nil {
		return err
	}
	if _, err := c.PutPool(ctx, name, spec); err != nil {
		return err
	}
	fmt.Printf("serving %s version %d\n", name, version.Version)
	return nil
}

// sampleMethod learns one of the plugin's methods from its refusal of one that it lacks.
func sampleMethod(ctx context.Context, c *client.Client, pool string) string {
	_, err := c.Call(ctx, client.Call{Pool: pool, Method: "meshhost.methods", Key: "demo"})
	if _, known, found := strings.Cut(fmt.Sprint(err), "; it has: "); found {
		methods := strings.Split(known, ", ")
		for _, likely := range []string{"add", "list", "get"} { // to work without a body
			if slices.Contains(methods, likely) {
				return likely
			}
		}
		return methods[0]
	}
	return "METHOD"
}

func shellQuote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

func watchTree(watcher *fsnotify.Watcher, dir string) error {
	return filepath.WalkDir(dir+string(os.PathSeparator), func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || !entry.IsDir():
			return err
		case filepath.Clean(path) != filepath.Clean(dir) && holdsNoSource(path):
			return fs.SkipDir
		}
		return watcher.Add(path)
	})
}

// holdsNoSource tells hidden folders, and the one that cargo builds in.
func holdsNoSource(folder string) bool {
	name := filepath.Base(folder)
	return strings.HasPrefix(name, ".") && name != cargoConfigFolder || name == "target" && isCrate(filepath.Dir(folder))
}

func isSource(name string) bool {
	return slices.Contains([]string{".go", ".rs", ".toml"}, filepath.Ext(name)) || slices.Contains([]string{"go.mod", "go.sum", poolFile}, name)
}

// awaitSave waits until a source file has changed, and reports false if ctx ends first.
func awaitSave(ctx context.Context, watcher *fsnotify.Watcher, dir string) bool {
	var settled <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return false
		case <-settled:
			return true
		case err := <-watcher.Errors:
			report(fmt.Errorf("watching %s: %w", dir, err))
		case event := <-watcher.Events:
			if event.Has(fsnotify.Create) {
				_ = watchTree(watcher, dir) // a new folder may be gone again already
			}
			if event.Op != fsnotify.Chmod && isSource(filepath.Base(event.Name)) {
				settled = time.After(settleTime)
			}
		}
	}
}
