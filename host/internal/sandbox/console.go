package sandbox

import (
	"bytes"
	"cmp"
	"strings"
	"unicode/utf8"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// console is what one callback has logged and printed.
type console struct {
	spent          int // of abi.MaxLogSize
	stdout, stderr stream
	lastError      string // the last line of stderr that was not blank
}

// stream gathers printed bytes into lines.
type stream struct {
	line []byte // cut at the instance's searchedSize
	size int    // of the line before the cut

	hasLines  bool
	lastLevel abi.Level
}

// levelOf gives the level of the stream's next line: the one that it states, or that of the line which
// it continues by being indented, or else the stream's usual level.
func (s *stream) levelOf(line []byte, usual abi.Level) abi.Level {
	level, stated := statedLevel(line)
	isIndented := bytes.HasPrefix(line, []byte(" ")) || bytes.HasPrefix(line, []byte("\t"))
	switch {
	case stated:
	case isIndented && s.hasLines:
		level = s.lastLevel
	default:
		level = usual
	}
	s.hasLines, s.lastLevel = true, level
	return level
}

// lineBuffer leaves room to see whether a character straddles the cut.
const lineBuffer = abi.MaxLogLineSize + utf8.UTFMax

var errLogFlood = wire.Errorf(wire.TooLarge, "the plugin logged and printed more than the limit of %s in one callback", wire.Size(abi.MaxLogSize))

// spend counts n bytes of logging, and dooms the callback past the limit.
func (in *Instance) spend(n int) bool {
	in.console.spent = min(in.console.spent+min(n, abi.MaxLogSize+1), abi.MaxLogSize+1)
	if in.console.spent > abi.MaxLogSize {
		in.doom(errLogFlood)
		return false
	}
	return true
}

// emit logs a line that has been through hideInLine.
func (in *Instance) emit(level abi.Level, line []byte) {
	if in.log != nil {
		in.log(level, clean(string(line), abi.MaxLogLineSize))
	}
}

// logLine serves the log function. Only what is kept of a line is counted.
func (in *Instance) logLine(level abi.Level, line []byte) bool {
	if !in.spend(min(max(len(line), abi.MinLogLineCost), abi.MaxLogLineSize)) {
		return false
	}
	in.emit(level, in.hideInLine(line))
	return true
}

// print adds to standard output or error. Every byte is counted, so a stream
// without newlines meets the limit too.
func (in *Instance) print(s *stream, data []byte) bool {
	for len(data) > 0 {
		part, rest, ended := bytes.Cut(data[:min(len(data), abi.MaxLogSize+1)], []byte{'\n'})
		if !in.spend(len(part)) {
			return false
		}
		s.line = append(s.line, part[:min(len(part), in.searchedSize()-len(s.line))]...)
		s.size += len(part)
		if ended && !in.endLine(s) {
			return false
		}
		data = rest
	}
	return true
}

func (in *Instance) endLine(s *stream) bool {
	line, size := s.line, s.size
	s.line, s.size = line[:0], 0
	// The newline counts too, so that no more is ever read than is counted.
	if !in.spend(max(abi.MinLogLineCost-size, 1)) {
		return false
	}
	line = in.hideInLine(withoutColors(line))
	if s == &in.console.stdout {
		in.emit(s.levelOf(line, abi.LevelInfo), line)
		return true
	}
	in.emit(s.levelOf(line, abi.LevelError), line)
	in.console.lastError = cmp.Or(strings.TrimSpace(excerpt(string(line))), in.console.lastError)
	if in.panicText == "" && (bytes.HasPrefix(line, []byte("panic: ")) || bytes.HasPrefix(line, []byte("fatal error: "))) {
		in.panicText = strings.TrimSpace(excerpt(string(line)))
	}
	return true
}

// flush logs lines that have no newline yet.
func (in *Instance) flush() {
	if in.console.stdout.size > 0 {
		in.endLine(&in.console.stdout)
	}
	if in.console.stderr.size > 0 {
		in.endLine(&in.console.stderr)
	}
}
