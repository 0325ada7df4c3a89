package signature

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

const (
	header        = "\x00asm\x01\x00\x00\x00"
	customSection = 0
	// sectionName has its length in front, as in a module.
	sectionName = "\x12meshhost.signature"
	format      = 1
	entrySize   = ed25519.PublicKeySize + ed25519.SignatureSize
	maxEntries  = 16
)

// entry is one key's signature.
type entry struct {
	key       ed25519.PublicKey
	signature []byte
}

// parts is a module, cut before the signature section that ends it.
type parts struct {
	body    []byte
	entries []entry
	// buried marks a signature section within the body, which vouches for nothing.
	buried bool
}

func split(wasm []byte) (p parts, err error) {
	rest, isModule := bytes.CutPrefix(wasm, []byte(header))
	if !isModule {
		return p, errors.New("it is not a WebAssembly core module")
	}
	for len(rest) > 0 {
		start := len(wasm) - len(rest)
		size, width := binary.Uvarint(rest[1:min(len(rest), 1+binary.MaxVarintLen32)])
		if width <= 0 || size > uint64(len(rest)-1-width) {
			return p, fmt.Errorf("it is truncated or damaged: the section at byte %d runs past the end", start)
		}
		id, content := rest[0], rest[1+width:][:size]
		rest = rest[1+width+len(content):]
		if payload, named := bytes.CutPrefix(content, []byte(sectionName)); named && id == customSection {
			if len(rest) == 0 {
				p.body = wasm[:start]
				p.entries, err = readEntries(payload)
				return p, err
			}
			p.buried = true
		}
	}
	p.body = wasm
	return p, nil
}

func readEntries(payload []byte) (entries []entry, err error) {
	if len(payload) > 0 && payload[0] != format {
		return nil, fmt.Errorf("its signature section is in format %d, and this meshhost reads %d", payload[0], format)
	}
	if count := len(payload) / entrySize; count < 1 || count > maxEntries || len(payload) != 1+count*entrySize {
		return nil, fmt.Errorf("its signature section is damaged: %d bytes are not 1 to %d signatures", len(payload), maxEntries)
	}
	for data := range slices.Chunk(payload[1:], entrySize) {
		entries = append(entries, entry{data[:ed25519.PublicKeySize], data[ed25519.PublicKeySize:]})
	}
	return entries, nil
}

func (p parts) join() []byte {
	content := append([]byte(sectionName), format)
	for _, e := range p.entries {
		content = append(append(content, e.key...), e.signature...)
	}
	return slices.Concat(p.body, binary.AppendUvarint([]byte{customSection}, uint64(len(content))), content)
}
