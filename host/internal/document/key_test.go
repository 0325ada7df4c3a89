package document

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func readKeyFrom(t *testing.T, content string) ([]byte, error) {
	path := filepath.Join(t.TempDir(), "node.key")
	testkit.Check(t, os.WriteFile(path, []byte(content), 0o600))
	return ReadKey(path)
}

func TestKeysAsPeopleMakeThem(t *testing.T) {
	middle := strings.Repeat("\xfb\xff\x90\x01", 7)
	for _, key := range []string{
		"\r\n" + middle + "\r\n", " \x00a" + middle + "\r", "\uFEFF" + middle + "\n", "\xff\xfe" + middle + "ab", "Thirty-two typed characters here",
	} {
		raw := []byte(key)
		inHex := hex.EncodeToString(raw)
		contents := []string{"\xff\xfe" + strings.Join(strings.Split(inHex+"\r\n", ""), "\x00") + "\x00"}
		for _, spelling := range []string{
			key, inHex, strings.ToUpper(inHex), inHex[:60] + "\n" + inHex[60:],
			base64.StdEncoding.EncodeToString(raw), base64.RawURLEncoding.EncodeToString(raw),
		} {
			contents = append(contents, spelling, spelling+"\n", spelling+"\r\n", "\uFEFF"+spelling, "\uFEFF"+spelling+"\r\n")
		}
		for _, content := range contents {
			if got, err := readKeyFrom(t, content); string(got) != key {
				t.Errorf("%q gave %q, %v; want %q", content, got, err, key)
			}
		}
	}
}

func TestBadKeysAreRefusedByName(t *testing.T) {
	for content, want := range map[string]string{
		"\n":                            "holds 0 bytes, and a key has 32",
		strings.Repeat("\xf0", 31):      "holds 31 bytes,",
		strings.Repeat("\xf0", 33):      "holds 33 bytes,",
		strings.Repeat("a7", 16):        "holds 16 bytes in hex",
		strings.Repeat("a7", 64):        "holds 64 bytes in hex",
		strings.Repeat("z", 22) + "==":  "holds 16 bytes in base64",
		strings.Repeat("?!", 15) + "\n": "holds 30 bytes of text that is neither",
		strings.Repeat("?", 31) + "\n":  "holds 31 bytes of text that is neither",
		strings.Repeat("k", 5000):       "is over the limit",
	} {
		if _, err := readKeyFrom(t, content); !strings.Contains(fmt.Sprint(err), "node.key "+want) {
			t.Errorf("%.40q gave %v; want %s", content, err, want)
		}
	}
}
