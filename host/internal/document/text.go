// Package document reads the YAML and JSON that users write, however their
// editors saved it, and says by line what is wrong with it.
package document

import (
	"bytes"
	"io"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// MaxSize bounds a document.
const MaxSize = 1 << 20

// ReadFile reads no more of a file than it takes to see that it is too large.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }() // nothing was written
	return ReadAll(file, path, limit)
}

// ReadAll reads up to limit bytes, and refuses more.
func ReadAll(r io.Reader, name string, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if int64(len(data)) > limit {
		return nil, wire.Errorf(wire.TooLarge, "%s is over the limit of %s", name, wire.Size(limit))
	}
	return data, err
}

// Text gives UTF-8 or UTF-16 as UTF-8, with no byte-order mark and with LF line ends.
func Text(data []byte) ([]byte, error) {
	if len(data) > MaxSize {
		return nil, wire.Errorf(wire.TooLarge, "the document has %d bytes; the limit is %s", len(data), wire.Size(MaxSize))
	}
	if len(data) >= 2 {
		little, big := string(data[:2]) == "\xff\xfe" || data[1] == 0, string(data[:2]) == "\xfe\xff" || data[0] == 0
		if little || big {
			var err error
			if data, err = unicode.UTF16(unicode.Endianness(little), unicode.UseBOM).NewDecoder().Bytes(data); err != nil {
				return nil, wire.Errorf(wire.Invalid, "the text is not valid UTF-16: %v", err)
			}
		}
	}
	data = bytes.TrimLeft(data, "\uFEFF")
	data = bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	number := 0
	for line := range bytes.Lines(data) {
		if number++; !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, wire.Errorf(wire.Invalid, "line %d is neither UTF-8 nor UTF-16; save the file as UTF-8", number)
		}
	}
	return data, nil
}
