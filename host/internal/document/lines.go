package document

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// lineReader gives a text of any length as ToUTF8 would. A Read never goes past the end of a line.
type lineReader struct {
	unlist
	source *bufio.Reader
	order  binary.ByteOrder // nil for UTF-8
	// line is that of the last Read, and unparsed counts the bytes since its user last reset it.
	line, unparsed, limit int
	midLine, afterReturn  bool
	piece, rest           []byte
	err                   error
}

const pieceSize = 4 << 10

func newLineReader(r io.Reader, limit int) *lineReader {
	source := bufio.NewReaderSize(r, 64<<10)
	start, _ := source.Peek(2) // an error comes again at the first read
	return &lineReader{source: source, order: utf16Order(start), limit: limit}
}

func (l *lineReader) Read(into []byte) (int, error) {
	for len(l.rest) == 0 && l.err == nil {
		l.fill()
	}
	if len(l.rest) == 0 {
		return 0, l.err
	}
	n := copy(into, l.rest)
	l.rest = l.rest[n:]
	return n, nil
}

func (l *lineReader) fill() {
	if !l.midLine {
		l.line++
	}
	for l.piece, l.midLine = l.piece[:0], true; l.midLine && len(l.piece) < pieceSize; {
		r, err := l.next()
		if l.err = err; err != nil {
			break
		}
		skip := r == '\n' && l.afterReturn || r == '\uFEFF' && len(l.piece) == 0 && (l.unparsed <= 1 || l.line == 1 && !l.begun)
		if l.afterReturn = r == '\r'; l.afterReturn {
			r = '\n'
		}
		if !skip {
			l.piece, l.midLine = utf8.AppendRune(l.piece, r), r != '\n'
		}
	}
	l.apply(l.piece)
	if l.rest = l.piece; len(bytes.TrimSpace(l.piece)) > 0 || l.midLine {
		l.unparsed += len(l.piece)
	}
	if l.unparsed > l.limit {
		l.err = wire.Errorf(wire.TooLarge, "line %d: the event is over the limit of %s", l.line, wire.Size(l.limit))
	} else if errors.Is(l.err, io.EOF) && l.depth > 0 {
		l.err = wire.Errorf(wire.Invalid, "line %d: the text ends before its array does", l.line)
	}
}

func (l *lineReader) next() (r rune, err error) {
	damaged := false
	if l.order == nil {
		var size int
		r, size, err = l.source.ReadRune()
		damaged = size == 1 && (r == utf8.RuneError || r == 0)
	} else if r, err = l.unit(); utf16.IsSurrogate(r) {
		low, _ := l.unit() // without one the pair is damaged
		r = utf16.DecodeRune(r, low)
		damaged = r == utf8.RuneError
	}
	if damaged || errors.Is(err, io.ErrUnexpectedEOF) && l.order != nil {
		return 0, wire.Errorf(wire.Invalid, "line %d is neither UTF-8 nor UTF-16; save the file as UTF-8", l.line)
	}
	return r, err
}

func (l *lineReader) unit() (rune, error) {
	var pair [2]byte
	_, err := io.ReadFull(l.source, pair[:])
	return rune(l.order.Uint16(pair[:])), err
}
