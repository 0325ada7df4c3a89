package sandbox

import (
	"bytes"
	"fmt"
	"strings"
	"unicode/utf8"
)

// The most that the error of a failed command has of each stream. Together with the rest of the message
// they stay under the 8 KiB at which a plugin's error is cut.
const (
	shownOutput      = 4 << 10
	shownErrorOutput = 2 << 10
)

// IsCommand reports whether the module is a WASI command. Only that reads its arguments anew for each call.
func (m *Module) IsCommand() bool { return m.shared.program.kind == kindCommand }

// transcript gives what a command has printed, as the lines that follow the message of its failure.
func (in *Instance) transcript(message string) string {
	if in.shared.program.kind != kindCommand {
		return ""
	}
	var text string
	errorOutput := in.hide(in.errorOutput)
	said := bytes.TrimSpace(errorOutput)
	if len(said) > 0 && !strings.HasSuffix(message, ": "+string(said)) {
		text += "\nstandard error:\n" + abridge(errorOutput, shownErrorOutput)
	}
	if len(in.output) > 0 {
		text += "\nstandard output:\n" + abridge(in.hide(in.output), shownOutput)
	}
	return text
}

// abridge gives output as valid UTF-8. Past limit bytes it keeps both ends, as some programs give the cause
// of a failure first and others last.
func abridge(output []byte, limit int) string {
	output = bytes.TrimSuffix(output, []byte("\n"))
	// The replacement has one byte, so that it never makes the text longer.
	valid := func(part []byte) []byte { return bytes.ToValidUTF8(part, []byte("?")) }
	if len(output) <= limit {
		return string(valid(output))
	}
	headEnd, tailStart := limit/2, len(output)-limit/2
	for range utf8.UTFMax - 1 { // so that no character is cut in two
		if !utf8.RuneStart(output[headEnd]) {
			headEnd--
		}
		if !utf8.RuneStart(output[tailStart]) {
			tailStart++
		}
	}
	head, tail := valid(output[:headEnd]), valid(output[tailStart:])
	return fmt.Sprintf("%s\n[%d bytes left out]\n%s", head, tailStart-headEnd, tail)
}
