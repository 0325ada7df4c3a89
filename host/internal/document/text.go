// Package document reads the YAML and JSON that users write, however their
// editors saved it, and says by line what is wrong with it.
package document

import (
	"bytes"
	"encoding/binary"
	"io"
	"os"
	"unicode/utf16"
	"unicode/utf8"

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

// ReadText reads a small file as ToUTF8 gives it.
func ReadText(path string) ([]byte, error) {
	data, err := ReadFile(path, MaxSize)
	if err != nil {
		return nil, err
	}
	return ToUTF8(data)
}

// ReadAll reads up to limit bytes, and refuses more.
func ReadAll(r io.Reader, name string, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if int64(len(data)) > limit {
		return nil, wire.Errorf(wire.TooLarge, "%s is over the limit of %s", name, wire.Size(limit))
	}
	return data, err
}

func cleanText(data []byte) ([]byte, error) {
	if len(data) > MaxSize {
		return nil, wire.Errorf(wire.TooLarge, "the document has %d bytes; the limit is %s", len(data), wire.Size(MaxSize))
	}
	return ToUTF8(data)
}

// ToUTF8 gives UTF-8 or UTF-16 as UTF-8, with no byte-order mark and with LF line ends.
func ToUTF8(data []byte) ([]byte, error) {
	if order := utf16Order(data); order != nil {
		var err error
		if data, err = fromUTF16(data, order); err != nil {
			return nil, err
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

// utf16Order gives nil for text that is not UTF-16. Without a byte-order mark,
// UTF-16 shows by the zero byte of its first ASCII character.
func utf16Order(data []byte) binary.ByteOrder {
	switch zero := bytes.IndexByte(data, 0); {
	case bytes.HasPrefix(data, []byte("\xff\xfe")):
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte("\xfe\xff")), zero == 0:
		return binary.BigEndian
	case zero == 1:
		return binary.LittleEndian
	}
	return nil
}

// fromUTF16 refuses damage, which the usual decoders replace without a word.
func fromUTF16(data []byte, order binary.ByteOrder) ([]byte, error) {
	text := make([]byte, 0, len(data)/2)
	for len(data) >= 2 {
		r, size := rune(order.Uint16(data)), 2
		if utf16.IsSurrogate(r) {
			if len(data) < 4 {
				break
			}
			if r, size = utf16.DecodeRune(r, rune(order.Uint16(data[2:]))), 4; r == utf8.RuneError {
				break
			}
		}
		text, data = utf8.AppendRune(text, r), data[size:]
	}
	if len(data) > 0 {
		return nil, wire.Errorf(wire.Invalid, "line %d is not valid UTF-16; save the file as UTF-8", lineAt(text, len(text)))
	}
	return text, nil
}

func lineAt(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], []byte("\n")) }
