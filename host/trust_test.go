package host_test

import (
	"bytes"
	"crypto/ed25519"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/internal/signature"
)

func newSigner(t *testing.T) (public string, sign func([]byte) []byte) {
	_, key, err := ed25519.GenerateKey(nil)
	testkit.Check(t, err)
	return string(signature.Public(key)), func(wasm []byte) []byte {
		signed, err := signature.Sign(wasm, key)
		testkit.Check(t, err)
		return signed
	}
}

func (n node) trust(keys ...string) {
	n.t.Helper()
	_, err := n.PutTrust(n.t.Context(), client.Trust{Keys: append([]string{}, keys...)})
	testkit.Check(n.t, err)
}

func TestOnlyTrustedUploadsAreAdmitted(t *testing.T) {
	config := host.Config{Data: t.TempDir()}
	n := startEcho(t, config)
	key, sign := newSigner(t)
	stranger, signAsStranger := newSigner(t)
	n.trust(key)
	testkit.Check(t, n.host.Close())
	n = start(t, config)

	signed := sign(testkit.Variant(wasmtest.Echo(), "first"))
	for _, c := range []struct {
		wasm []byte
		code client.Code
		text string
	}{
		{wasmtest.Echo(), client.Denied, "unsigned"},
		{wasmtest.UnknownImport(), client.Denied, "unsigned"}, // the compiler would object to the import
		{signAsStranger(wasmtest.Echo()), client.Denied, "untrusted key (" + stranger},
		{bytes.Replace(signed, []byte("first"), []byte("other"), 1), client.BadModule, "altered"},
		{testkit.Variant(signed, "more"), client.BadModule, "altered"},
		{sign(wasmtest.UnknownImport()), client.BadModule, "launch_missiles"},
	} {
		_, err := n.PutModule(t.Context(), "echo", c.wasm)
		refused(t, err, c.code, c.text)
	}
	if version := n.upload("echo", signAsStranger(signed)); version != 2 {
		t.Errorf("the signed module is version %d", version)
	}
	n.expect("hi", "echo", "any", "", "hi")
}

func TestUntrustedVersionsStayOutOfUse(t *testing.T) {
	n := startEcho(t, host.Config{})
	key, sign := newSigner(t)
	n.upload("idle", wasmtest.Echo())
	n.upload("idle", sign(wasmtest.Echo()))
	n.pool("old", client.PoolSpec{Module: "echo@1"})
	n.trust(key)
	n.upload("echo", sign(wasmtest.Echo()))

	for _, module := range []string{"echo", "idle"} {
		_, err := n.Rollback(t.Context(), module)
		refused(t, err, client.Denied, module+"@1 is refused: it is unsigned")
	}
	for _, pool := range []string{"echo", "new"} {
		for _, spec := range []client.PoolSpec{{Module: "echo@1"}, {Module: "echo", PlacementModule: "idle@1"}} {
			_, err := n.PutPool(t.Context(), pool, spec)
			refused(t, err, client.Denied, "@1 is refused: it is unsigned")
		}
	}
	n.pool("new", client.PoolSpec{Module: "echo@2", PlacementModule: "spread"})
	n.pool("old", client.PoolSpec{Module: "echo@1", Public: true})
	n.expect("hi", "old", "any", "", "hi")

	next, _ := newSigner(t)
	n.trust(next)
	_, err := n.PutPool(t.Context(), "newer", client.PoolSpec{Module: "echo"})
	refused(t, err, client.Denied, "untrusted key")
	n.expect("hi", "new", "any", "", "hi")
	n.trust()
	_, err = n.Rollback(t.Context(), "echo")
	testkit.Check(t, err)
}

func TestTheListOfTrustedKeys(t *testing.T) {
	n := start(t, host.Config{})
	var keys []string
	for range 65 {
		key, _ := newSigner(t)
		keys = append(keys, key)
	}
	n.trust("-----BEGIN PUBLIC KEY-----\r\n"+keys[0]+"\r\n-----END PUBLIC KEY-----\r\n", keys[1], keys[0])
	for _, c := range []struct {
		trust client.Trust
		code  client.Code
		text  string
	}{
		{client.Trust{}, client.Invalid, "keys is missing"},
		{client.Trust{Keys: []string{keys[0], "nonsense"}}, client.Invalid, "key number 2"},
		{client.Trust{Keys: keys}, client.TooLarge, "the limit is 64"},
		{client.Trust{Keys: keys[:1], Previous: []string{}}, client.Conflict, "have changed"},
	} {
		_, err := n.PutTrust(t.Context(), c.trust)
		refused(t, err, c.code, c.text)
	}
	deployer, err := n.CreateToken(t.Context(), client.TokenSpec{Name: "ci", Scopes: []client.Scope{"deploy"}})
	testkit.Check(t, err)
	if status, body := n.raw("PUT", "/v1/trust", deployer.Secret, strings.NewReader(`{"keys":[]}`)); status != http.StatusForbidden {
		t.Errorf("a deploy token got %d %s", status, body)
	}
	if trust, err := n.Trust(t.Context()); !slices.Equal(trust.Keys, keys[:2]) {
		t.Errorf("the keys are %v, %v", trust.Keys, err)
	}
}
