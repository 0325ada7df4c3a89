package signature

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// module has a type section and a custom one.
const module = header + "\x01\x04\x01\x60\x00\x00" + "\x00\x05\x04note"

func testKey(n int) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(n)}, ed25519.SeedSize))
}

func signedBy(t testing.TB, wasm []byte, keys ...int) []byte {
	t.Helper()
	for _, n := range keys {
		var err error
		if wasm, err = Sign(wasm, testKey(n)); err != nil {
			t.Fatal(err)
		}
	}
	return wasm
}

func verdict(wasm []byte, trusted int) string {
	key, err := Verify(wasm, []Key{Public(testKey(trusted))})
	if err == nil && key == Public(testKey(trusted)) {
		return "valid"
	}
	return fmt.Sprint(err)
}

func TestVerdicts(t *testing.T) {
	signed := signedBy(t, []byte(module), 1)
	edited := bytes.Replace(signedBy(t, signed, 2), []byte("note"), []byte("nope"), 1)
	extended := append(slices.Clone(signed), "\x00\x02\x01x"...)
	for name, c := range map[string]struct {
		wasm []byte
		want string
	}{
		"signed":                      {signed, "valid"},
		"first of two":                {signedBy(t, signed, 2), "valid"},
		"second of two":               {signedBy(t, []byte(module), 2, 1), "valid"},
		"bare":                        {[]byte(module), "unsigned"},
		"another key":                 {signedBy(t, []byte(module), 2), "untrusted key (" + string(Public(testKey(2)))},
		"edited":                      {edited, "altered"},
		"edited, signed again":        {signedBy(t, edited, 1), "valid"},
		"edited, signed by the other": {signedBy(t, edited, 2), "untrusted"},
		"extended":                    {extended, "altered"},
		"extended, signed again":      {signedBy(t, extended, 1), "valid"},
		"cut":                         {signed[:len(signed)-1], "truncated"},
		"text":                        {[]byte("hello"), "not a WebAssembly core module"},
		"no signatures":               {parts{body: []byte(module)}.join(), "damaged"},
		"later format":                {bytes.Replace(signed, []byte(sectionName+"\x01"), []byte(sectionName+"\x02"), 1), "format 2"},
	} {
		if got := verdict(c.wasm, 1); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestEveryBitCounts(t *testing.T) {
	signed := signedBy(t, []byte(module), 1)
	for bit := range 8 * len(signed) {
		flipped := slices.Clone(signed)
		flipped[bit/8] ^= 1 << (bit % 8)
		if verdict(flipped, 1) == "valid" {
			t.Errorf("bit %d can be flipped", bit)
		}
	}
}

func TestSigningAgain(t *testing.T) {
	full := []byte(module)
	for n := range maxEntries {
		full = signedBy(t, full, n)
	}
	if !bytes.Equal(signedBy(t, full, 3), full) {
		t.Error("a second signature by one key changed the module")
	}
	if _, err := Sign(full, testKey(maxEntries)); !strings.Contains(fmt.Sprint(err), "limit") {
		t.Errorf("one signature too many gave %v", err)
	}
}

func TestKeys(t *testing.T) {
	key := testKey(1)
	privatePEM, publicPEM := PEM(key)
	private, public := string(privatePEM), string(publicPEM)
	for _, lineEnd := range []string{"\n", "", " ", "  \n\n\t"} {
		mangle := func(text string) string { return "release key\n  " + strings.ReplaceAll(text, "\n", lineEnd) }
		if got, err := ParsePrivate(mangle(private)); err != nil || !got.Equal(key) {
			t.Errorf("the private key with %q for line ends: %v", lineEnd, err)
		}
		if got, err := ParsePublic(mangle(public)); got != Public(key) {
			t.Errorf("the public key with %q for line ends: %v", lineEnd, err)
		}
	}
	curve, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	curveDER, _ := x509.MarshalPKIXPublicKey(curve.Public())
	secret := strings.Split(private, "\n")[1]
	for text, want := range map[string]string{
		"":              "not a whole public key",
		public[:50]:     "not a whole public key",
		secret:          "not a whole public key",
		private:         "labelled PRIVATE KEY",
		public + public: "several",
		string(pem.EncodeToMemory(&pem.Block{Type: publicLabel, Bytes: curveDER})): "ecdsa",
	} {
		if _, err := ParsePublic(text); !strings.Contains(fmt.Sprint(err), want) || strings.Contains(err.Error(), secret[20:40]) {
			t.Errorf("%q gave %v, want %q", text, err, want)
		}
	}
}

func FuzzSection(f *testing.F) {
	f.Add([]byte(module))
	f.Add(signedBy(f, []byte(module), 1, 2))
	f.Add(append(signedBy(f, []byte(module), 1), 0, 1, 0))
	f.Fuzz(func(t *testing.T, wasm []byte) {
		before, err := split(wasm)
		if verdict(wasm, 1) == "valid" && string(before.body) != module {
			t.Fatal("a body that the key never signed is valid")
		}
		if err != nil || len(before.entries) == maxEntries {
			return
		}
		signed := signedBy(t, wasm, 3)
		if after, err := split(signed); err != nil || !bytes.Equal(after.body, before.body) || verdict(signed, 3) != "valid" {
			t.Fatalf("signing changed the body, or does not verify: %v, %s", err, verdict(signed, 3))
		}
	})
}
