package sandbox

import (
	"bytes"
	"encoding/json"
	"regexp"
	"strings"

	"github.com/meshhost/meshhost/abi"
)

// Loggers print their lines to standard error or output whatever the level, and say the level in the
// line. This file reads it from there. It looks only where loggers put it, never inside the message.

// levelNames has the names that loggers use, in lower case.
var levelNames = map[string]abi.Level{
	"trace": abi.LevelDebug, "debug": abi.LevelDebug,
	"info": abi.LevelInfo, "notice": abi.LevelInfo,
	"warn": abi.LevelWarn, "warning": abi.LevelWarn,
	"error": abi.LevelError, "critical": abi.LevelError, "fatal": abi.LevelError, "panic": abi.LevelError,
}

// levelKeys are the names of the level's field in a structured line.
var levelKeys = map[string]bool{"level": true, "lvl": true, "levelname": true, "severity": true}

const (
	// A timestamp is a date, a time of day or both, in any of the usual forms.
	timestamp = `\[?(?:\d{4}[-/]\d\d[-/]\d\d|\d\d:\d\d:\d\d)(?:[\d:.,+ -]|T\d)*Z?[\]|\t -]*`
	// The origin of a line may come before its level: "main.go:12: " in Go, and "name - " in Python.
	goOrigin = `\S+\.go:\d+: `
	origin   = `(?:` + goOrigin + `|[\w.]+ - )`
	// After log.SetPrefix, Go's log and slog put that prefix before the timestamp.
	goPrefixed = `\S+? ?\d{4}/\d\d/\d\d \d\d:\d\d:\d\d(?:\.\d+)? `
	// A label is a word, with what comes before and after it. slog may add an offset, as in INFO+2.
	label = `(\[?)([A-Za-z]+)(?:[+-]\d+)?([ \t:\]]|$)`
	// headLength is how far into a plain line the level is looked for.
	headLength = 256
	// logfmtFields is among how many of a line's first fields it is looked for.
	logfmtFields = 8
)

var (
	// plainHeads match the start of a plain line up to the word that may be its level.
	plainHeads = []*regexp.Regexp{
		regexp.MustCompile(`^(?:` + timestamp + `)? *` + label),
		regexp.MustCompile(`^(?:` + timestamp + origin + `|` + goOrigin + `)` + label),
		regexp.MustCompile(`^` + goPrefixed + `(?:` + goOrigin + `)?` + label),
	}
	// pythonWarning is the start of a line from Python's warnings module.
	pythonWarning = regexp.MustCompile(`^\S+:\d+: \w*Warning: `)
	// logfmtField matches the first of the fields in a line such as slog's text handler prints.
	logfmtField = regexp.MustCompile(`^([\w.]+)=("(?:[^"\\]|\\.)*"|[^" ]*)(?: |$)`)
	// color matches the escape sequences that set the color or weight of text.
	color = regexp.MustCompile("\x1b\\[[0-9;]*m")
)

// withoutColors drops the colors that some loggers print even to a file.
func withoutColors(line []byte) []byte {
	if bytes.IndexByte(line, '\x1b') < 0 {
		return line
	}
	return color.ReplaceAll(line, nil)
}

// statedLevel gives the level that a printed line says it has.
func statedLevel(line []byte) (level abi.Level, found bool) {
	if bytes.HasPrefix(line, []byte("{")) {
		return jsonLevel(line)
	}
	if level, found := logfmtLevel(line); found {
		return level, true
	}
	return plainLevel(line[:min(len(line), headLength)])
}

// levelNamed reads a name in any case, with or without slog's offset.
func levelNamed(name string) (level abi.Level, found bool) {
	name = strings.TrimRight(name, "+-0123456789")
	level, found = levelNames[strings.ToLower(name)]
	return level, found
}

// jsonLevel reads an object field by field, because a long line has lost its end.
func jsonLevel(line []byte) (level abi.Level, found bool) {
	decoder := json.NewDecoder(bytes.NewReader(line))
	if _, err := decoder.Token(); err != nil {
		return 0, false
	}
	for decoder.More() {
		token, err := decoder.Token()
		if err != nil {
			return 0, false
		}
		var value json.RawMessage
		if err := decoder.Decode(&value); err != nil {
			return 0, false
		}
		if key, _ := token.(string); levelKeys[key] {
			return levelNamed(strings.Trim(string(value), `"`))
		}
	}
	return 0, false
}

func logfmtLevel(line []byte) (level abi.Level, found bool) {
	for range logfmtFields {
		field := logfmtField.FindSubmatch(line)
		if field == nil {
			return 0, false
		}
		if levelKeys[string(field[1])] {
			return levelNamed(strings.Trim(string(field[2]), `"`))
		}
		line = line[len(field[0]):]
	}
	return 0, false
}

func plainLevel(head []byte) (level abi.Level, found bool) {
	for _, pattern := range plainHeads {
		match := pattern.FindSubmatch(head)
		if match == nil {
			continue
		}
		bracket, word, after := string(match[1]), string(match[2]), string(match[3])
		// A sentence may begin with "debug" or "Error" too, so such a word counts only if it is set apart.
		isLabel := word == strings.ToUpper(word) || bracket != "" || after == ":"
		if level, found := levelNamed(word); found && isLabel {
			return level, true
		}
	}
	if pythonWarning.Match(head) {
		return abi.LevelWarn, true
	}
	return 0, false
}
