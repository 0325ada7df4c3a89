package document

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// valueStart matches what comes before a value on its line.
const valueStart = `(?:^\s*-\s+|:\s+|[\[,]\s*|^\s*)`

var (
	jsonStart     = regexp.MustCompile(`^\s*\{\s*"`)
	errorLine     = regexp.MustCompile(`^line (\d+): `)
	unknownAnchor = regexp.MustCompile(`unknown anchor '(.*)' referenced`)
	// reservedStart matches a value that starts with a character which has a meaning in YAML, and lacks the form
	// that the meaning needs.
	reservedStart = regexp.MustCompile(valueStart + "(" + strings.Join([]string{
		"[@%`!]",
		`[*&][\w-]*[^\w\s,\]}-]`, // an alias or an anchor with a character that no name has
		`[*&]([\s,\]}]|$)`,       // or with no name
		`[|>][^\s+0-9-]`,         // a block that has text on its first line
	}, "|") + ")")
)

// syntaxError speaks of JSON if that is what the text set out to be.
func syntaxError(text []byte, yamlError error) error {
	if jsonStart.Match(text) {
		if e, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
			return jsonSyntaxError(text, e)
		}
	}
	message := strings.TrimPrefix(yamlError.Error(), "yaml: ")
	// The parser's own message quotes the name, which may be the rest of a password.
	if match := unknownAnchor.FindStringSubmatch(message); match != nil {
		return wire.Errorf(wire.Invalid, "line %d: YAML reads a word that starts with * as an alias, "+
			"and no anchor above has that name; put the value in quotes if the * is part of it",
			aliasLine(text, match[1]))
	}
	return wire.Errorf(wire.Invalid, "this is neither YAML nor JSON: %.300s%s", message, hint(text, message))
}

func jsonSyntaxError(text []byte, e *json.SyntaxError) error {
	offset := max(int(e.Offset)-1, 0)
	cause := e.Error()
	if rest := string(text[offset:]); strings.HasPrefix(rest, "//") || strings.HasPrefix(rest, "/*") {
		cause = "JSON has no // or /* */ comments; remove the comment"
	} else if wire.CheckDepth(text) != nil {
		cause = fmt.Sprintf("the document is nested more than %d deep", wire.MaxDepth)
	}
	return wire.Errorf(wire.Invalid, "line %d: this is not valid JSON: %s", lineAt(text, offset), cause)
}

// aliasLine gives the first line that has an alias of that name.
func aliasLine(text []byte, name string) int {
	number := 0
	for line := range strings.Lines(string(text)) {
		number++
		if strings.Contains(line, "*"+name) && !strings.HasPrefix(strings.TrimSpace(line), "#") {
			break
		}
	}
	return number
}

// hint names a slip that the parser's own message would leave hard to see.
func hint(text []byte, message string) string {
	faulty := 1 // the parser names no line for a fault on the first
	if match := errorLine.FindStringSubmatch(message); match != nil {
		faulty, _ = strconv.Atoi(match[1]) // they are digits
	}
	number := 0
	for line := range strings.Lines(string(text)) {
		number++
		switch start := strings.TrimLeft(line, " "); {
		case strings.HasPrefix(start, "\t"):
			return fmt.Sprintf(" (line %d is indented with a tab, and YAML needs spaces)", number)
		case strings.HasPrefix(start, "```"), strings.HasPrefix(start, "//"), strings.HasPrefix(start, "/*"):
			return fmt.Sprintf(" (line %d is a Markdown fence, or a // or /* comment; remove it)", number)
		case strings.Contains(line, "\u00a0"):
			return fmt.Sprintf(" (line %d has a no-break space; type a plain one)", number)
		case number != faulty && number != faulty+1, strings.HasPrefix(start, "#"):
			// For some faults the parser counts lines from 0, so the next one is looked at too.
		case reservedStart.MatchString(line):
			return fmt.Sprintf(` (line %d has a value that starts with one of * & ! | > @ %% or a backtick; `+
				`put it in quotes, as in cron: "*/5 * * * *")`, number)
		case strings.Contains(message, "mapping values are not allowed") && strings.Count(line, ": ") > 1:
			return fmt.Sprintf(" (line %d has a value that holds a colon and a space; put it in quotes)", number)
		}
	}
	return ""
}
