//go:build unix

package upgrade

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// expectOldProtocol checks that an upgraded node does nothing that the released ones could not follow.
func expectOldProtocol(upgraded *node) {
	c := upgraded.c
	err := upgraded.SetDataGroups(c.Context(), allGroups+1)
	if client.CodeOf(err) != client.Conflict || !strings.Contains(err.Error(), "upgrade") {
		c.Errorf("adding a group beside released nodes gave %v", err)
	}
	for _, spec := range []client.PoolSpec{{Retry: client.Retry{Attempts: 2}}, {Limits: client.Limits{Storage: 1 << 20}}} {
		spec.Module = "counter"
		if _, err := upgraded.PutPool(c.Context(), "newer", spec); client.CodeOf(err) != client.Conflict {
			c.Errorf("the spec %+v beside released nodes gave %v", spec, err)
		}
	}
	_, deleteErr := upgraded.DeleteEvents(c.Context(), client.EventSelection{IDs: []string{"e4"}})
	_, retentionErr := upgraded.SetJournalRetention(c.Context(), time.Hour)
	_, searchErr := upgraded.SearchJournal(c.Context(), client.SearchQuery{Words: "certificates", SessionID: "s"})
	for _, err := range []error{deleteErr, retentionErr, searchErr} {
		if client.CodeOf(err) != client.Conflict {
			c.Errorf("a new request of the journal beside released nodes gave %v", err)
		}
	}
	_, err = upgraded.PutModule(c.Context(), "newer", signedNewerModule(c))
	if client.CodeOf(err) != client.Conflict || !strings.Contains(err.Error(), "needs ABI 1.1") {
		c.Errorf("uploading a module of ABI 1.1 beside released nodes gave %v", err)
	}
	for name, wasm := range modulesThatTheReleaseRefuses() {
		if _, err := upgraded.PutModule(c.Context(), "newer", signed(c, wasm)); client.CodeOf(err) != client.Conflict {
			c.Errorf("uploading %s beside released nodes gave %v", name, err)
		}
	}
}

func modulesThatTheReleaseRefuses() map[string][]byte {
	var noImports wasmtest.Extism
	var manyLocals wasmtest.Module
	manyLocals.Memory(1)
	main := manyLocals.Func("", "", strings.Repeat("i", 10_000), bytes.Repeat(wasmtest.Block(), 1000))
	manyLocals.Export("_start", wasmtest.KindFunction, main)
	return map[string][]byte{
		"an Extism plugin without imports": noImports.Method(),
		"a command with many locals":       manyLocals.Bytes(),
	}
}

// signedNewerModule gives a module of the newest ABI.
func signedNewerModule(c *cluster) []byte { return signed(c, wasmtest.Echo()) }

// signed signs a module with the key that the cluster trusts.
func signed(c *cluster, wasm []byte) []byte {
	file := filepath.Join(c.TempDir(), "newer.wasm")
	testkit.Check(c.T, os.WriteFile(file, wasm, 0o600))
	run(c.T, testkit.Command(c.old.built, c.old.program(), "module", "sign", file, "--key", "signer.key"))
	return must(os.ReadFile(file))(c)
}

// expectNewProtocol checks that the cluster has switched by itself, and that there is no way back.
func expectNewProtocol(c *cluster) {
	c.nodes[0].process.Await("switched to the newest peer protocol")
	testkit.Check(c.T, c.api.SetDataGroups(c.Context(), allGroups+1))
	_, err := c.api.PutModule(c.Context(), "newer", signedNewerModule(c))
	testkit.Check(c.T, err)
	testkit.Check(c.T, c.api.DeleteModule(c.Context(), "newer"))
	c.rebalance()

	api, peer, advertise := c.network.Add(len(c.nodes) + 1)
	joiner := &node{c: c, flags: []string{
		"--data", c.TempDir(), "--listen", api, "--peer-listen", peer, "--advertise", advertise, "--join", c.nodes[0].advertise,
	}}
	joiner.launch(c.old.program())
	joiner.process.Await("speaks versions 2 to 2 of the peer protocol")
}

// expectNewFormat checks that the release refuses the folder of a stopped node that has been upgraded.
func expectNewFormat(n *node) {
	n.launch(n.c.old.program())
	n.process.Await("newer than format 1")
	_ = n.process.Exit()
}

// expectBackupRefused checks that the release restores nothing of a backup that has newer records.
func expectBackupRefused(c *cluster, backup string) {
	data := c.TempDir()
	output, err := testkit.Command(c.old.built, c.old.program(), "restore", backup, "--data", data).CombinedOutput()
	if _, statErr := os.Stat(filepath.Join(data, "store")); err == nil || statErr == nil || !strings.Contains(string(output), "upgrade meshhost") {
		c.Errorf("the release's restore gave %v: %s", err, output)
	}
}
