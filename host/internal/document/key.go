package document

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
)

const (
	keySize = 32
	// maxKeyFileSize is far above any spelling of a key, and stops the read of a device.
	maxKeyFileSize = 4 << 10
)

// ReadKey reads a file that holds a key of 32 bytes, raw or as hex or base64.
// Its errors never show the file's content.
func ReadKey(path string) ([]byte, error) {
	data, err := ReadFile(path, maxKeyFileSize)
	if err != nil {
		return nil, err
	}
	key, form := parseKey(data)
	if len(key) != keySize {
		return nil, fmt.Errorf("%s holds %d bytes%s, and a key has %d; make one with `openssl rand -hex %[4]d`", path, len(key), form, keySize)
	}
	return key, nil
}

func parseKey(data []byte) (key []byte, form string) {
	clean, err := cleanText(data)
	text := strings.TrimSpace(string(clean))
	joined := strings.Join(strings.Fields(text), "") // xxd and base64 wrap their lines
	if err != nil || strings.ContainsFunc(joined, func(r rune) bool { return r < '!' || r > '~' }) {
		return rawKey(data), ""
	}
	if key, err := hex.DecodeString(joined); err == nil && len(key) > 0 {
		return key, " in hex"
	}
	if len(text) == keySize || text == "" {
		return []byte(text), ""
	}
	for _, encoding := range []*base64.Encoding{base64.RawStdEncoding, base64.RawURLEncoding} {
		if key, err := encoding.DecodeString(strings.TrimRight(joined, "=")); err == nil {
			return key, " in base64"
		}
	}
	return []byte(text), " of text that is neither hex nor base64"
}

// rawKey goes by length, since a key's own bytes may look like a line end or a byte-order mark.
func rawKey(data []byte) []byte {
	for _, key := range [][]byte{data, bytes.TrimPrefix(data, []byte("\uFEFF"))} {
		if len(key) >= keySize && slices.Contains([]string{"", "\n", "\r\n"}, string(key[keySize:])) {
			return key[:keySize]
		}
	}
	return data
}
