package store

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

const keyEnv = "STORE_TEST_ENCRYPTED"

// suiteKey is the key with which the tests open their stores; nil unless keyEnv is set.
func suiteKey() []byte {
	if os.Getenv(keyEnv) == "" {
		return nil
	}
	return noise(1, 32)
}

func TestWholeSuiteEncrypted(t *testing.T) {
	if testing.Short() {
		t.Skip("runs every test again")
	}
	t.Parallel()
	suite := exec.CommandContext(t.Context(), os.Args[0], "-test.skip", "^"+t.Name()+"$")
	suite.Env = append(os.Environ(), keyEnv+"=1")
	if output, err := suite.CombinedOutput(); err != nil {
		t.Fatalf("with %s=1: %v\n%s", keyEnv, err, output)
	}
}

func eachFile(t *testing.T, dir string, visit func(name string, data []byte)) {
	entries, err := os.ReadDir(dir)
	must(t, err)
	for _, entry := range entries {
		data, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		must(t, err)
		visit(entry.Name(), data)
	}
}

func TestOnlyAKeyHidesEachKindOfFile(t *testing.T) {
	dir, name, small, large := t.TempDir(), string(noise(2, 16)), noise(3, 16), noise(4, largeValue)
	wantVisible := func(extension string, needles ...[]byte) {
		t.Helper()
		for _, needle := range needles {
			visible := map[string]bool{}
			eachFile(t, dir, func(name string, data []byte) {
				if bytes.Contains(data, needle) {
					visible[filepath.Ext(name)] = true
				}
			})
			if suiteKey() == nil && !visible[extension] || suiteKey() != nil && len(visible) > 0 {
				t.Errorf("what belongs in a %s file is visible in %v", extension, visible)
			}
		}
	}
	b := open(t, dir)
	must(t, b.Write(batchOf(Item{Key: name, Value: small}, Item{Key: "large", Value: large})))
	wantVisible(".mem", []byte(name), small)
	must(t, b.Close())
	wantVisible(".sst", []byte(name), small)
	wantVisible(".vlog", large[:16])
}

func TestAKeyThatDoesNotFitChangesNothing(t *testing.T) {
	one, other := noise(1, 32), noise(2, 32)
	for want, keys := range map[error][2][]byte{errWrongKey: {one, other}, errNeedsKey: {one, nil}, errNotEncrypted: {nil, one}} {
		dir := t.TempDir()
		digests := func() map[string][sha256.Size]byte {
			all := map[string][sha256.Size]byte{}
			eachFile(t, dir, func(name string, data []byte) { all[name] = sha256.Sum256(data) })
			return all
		}
		b, err := OpenBadger(BadgerOptions{Dir: dir, Key: keys[0]})
		must(t, err)
		put(t, b, "k", []byte("v"))
		must(t, b.Close())
		before := digests()
		if _, err := OpenBadger(BadgerOptions{Dir: dir, Key: keys[1]}); !errors.Is(err, want) {
			t.Fatalf("got %v; want %v", err, want)
		}
		if !maps.Equal(before, digests()) {
			t.Errorf("the files changed on the way to: %v", want)
		}
		b, err = OpenBadger(BadgerOptions{Dir: dir, Key: keys[0]})
		must(t, err)
		wantGet(t, b, "k", []byte("v"), true)
		must(t, b.Close())
	}
}
