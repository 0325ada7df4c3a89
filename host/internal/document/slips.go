package document

import (
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// A slip is valid YAML that can't mean what its writer thought, such as a password that starts with ! and is read
// as a tag. Any value may be a secret, so the errors here give a line and a remedy, and never quote the text.

// standardTags are those that leave a value as it is written.
var standardTags = []string{
	"!!str", "!!int", "!!float", "!!bool", "!!null", "!!timestamp", "!!map", "!!seq", "!!merge",
}

// Any text is a valid value at the freeTextKeys, and within the freeTextMappings, so no later check notices a lost one.
var (
	freeTextKeys     = []string{"input", "key", "token", "cluster_secret", "ice_credential"}
	freeTextMappings = []string{"config", "env", "secrets", "labels", "headers"}
)

var (
	// commentInJSON is for unquoted text among quoted keys. The // of a URL comes after a colon.
	commentInJSON = regexp.MustCompile(`(^|[^:/])//|(^|\s)/\*|/\*.*\*/`)
	// commentAtStart does not match a path or a URL, such as /*.js or //example.com/a.
	commentAtStart = regexp.MustCompile(`^(//+|/\*+)([\s"']|\w+\s)|^/\*[^/]+\*/(\s|")`)
	// commentedKey is a key with // straight before it.
	commentedKey = regexp.MustCompile(`^//[^/]*$`)
	// commentAfterValue is for values that can't be the start of a longer text.
	commentAfterValue = regexp.MustCompile(`^(-?[0-9.]+[a-zA-Z]*|true|false)\s+(//\s*\pL|/\*)`)
	// anchorInWord and blockInWord match syntax that the parser splits off from the rest of a word.
	anchorInWord = regexp.MustCompile(`^&[\w-]+[^\w\s-]`)
	blockInWord  = regexp.MustCompile(`^[|>][0-9+-]*#`)
	// hashForValue is one word that starts with #, straight after a key. With a space in it, it is a comment.
	hashForValue = regexp.MustCompile(`^[^#\n]*:[ \t]+#+[^\s#]\S*[ \t]*(\n|$)`)
)

// slipFinder needs the text besides the nodes, since the parser keeps no trace of some slips.
type slipFinder struct {
	text       []rune
	lineStarts []int
	aliased    map[*yaml.Node]bool
}

// surroundings is what a node lies within.
type surroundings struct {
	// flow is brackets or braces, and json braces with quoted keys.
	flow, json, freeText bool
}

func findSlips(text []byte, root *yaml.Node) error {
	f := slipFinder{text: []rune(string(text)), lineStarts: []int{0}, aliased: map[*yaml.Node]bool{}}
	for i, r := range f.text {
		if r == '\n' || r == '\u0085' || r == '\u2028' || r == '\u2029' { // as the parser counts lines
			f.lineStarts = append(f.lineStarts, i+1)
		}
	}
	f.noteAliases(root)
	return f.check(root, surroundings{})
}

func (f *slipFinder) noteAliases(n *yaml.Node) {
	if n.Kind == yaml.AliasNode {
		f.aliased[n.Alias] = true
	}
	for _, child := range n.Content {
		f.noteAliases(child)
	}
}

// source gives up to size characters of the text, from where a node starts.
func (f *slipFinder) source(n *yaml.Node, size int) string {
	if n.Line < 1 || n.Line > len(f.lineStarts) {
		return ""
	}
	rest := f.text[min(f.lineStarts[n.Line-1]+n.Column-1, len(f.text)):]
	return string(rest[:min(size, len(rest))])
}

func isPlain(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Style == 0 }

// isBlank tells a value that is left out from one that is written as null.
func isBlank(n *yaml.Node) bool { return isNull(n) && n.Value == "" }

func (f *slipFinder) check(n *yaml.Node, in surroundings) error {
	in.flow = in.flow || n.Style&yaml.FlowStyle != 0
	hasOwnTag := n.Style&yaml.TaggedStyle != 0 && !slices.Contains(standardTags, n.Tag)
	switch {
	case hasOwnTag, n.Kind == yaml.ScalarNode && f.source(n, 1) == "!" && n.Style&yaml.TaggedStyle == 0:
		return errorAt(n, "YAML reads a word that starts with ! as a tag, and tags are not supported; "+
			"put the value in quotes if the ! is part of it, and otherwise write the value itself")
	case n.Anchor != "" && !f.aliased[n] && (isBlank(n) || anchorInWord.MatchString(f.source(n, len(n.Anchor)+2))):
		return errorAt(n, "YAML reads a word that starts with & as an anchor, and not as a value; put it in quotes")
	case n.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0 && n.Value == "" && blockInWord.MatchString(f.source(n, 4)):
		return errorAt(n, "YAML reads | or > as the start of a block of lines; put the value in quotes")
	case isPlain(n) && (in.json && commentInJSON.MatchString(n.Value) ||
		in.flow && commentAtStart.MatchString(n.Value) || commentAfterValue.MatchString(n.Value)):
		return commentError(n)
	case n.Kind == yaml.MappingNode:
		return f.checkMapping(n, in)
	}
	for _, item := range n.Content {
		if err := f.check(item, in); err != nil {
			return err
		}
	}
	return nil
}

func (f *slipFinder) checkMapping(n *yaml.Node, in surroundings) error {
	for pair := range slices.Chunk(n.Content, 2) {
		in.json = in.json || in.flow && pair[0].Style == yaml.DoubleQuotedStyle
	}
	for pair := range slices.Chunk(n.Content, 2) {
		key, value := pair[0], pair[1]
		if isPlain(key) && (commentAtStart.MatchString(key.Value) || commentedKey.MatchString(key.Value)) {
			return commentError(key)
		}
		if err := f.check(key, in); err != nil {
			return err
		}
		inner := in
		inner.freeText = in.freeText || slices.Contains(freeTextKeys, key.Value) || isExtension(key.Value)
		if isBlank(value) {
			if err := f.checkBlank(key, inner); err != nil {
				return err
			}
		}
		inner.freeText = inner.freeText || slices.Contains(freeTextMappings, key.Value)
		if err := f.check(value, inner); err != nil {
			return err
		}
	}
	return nil
}

// checkBlank looks at a key that has no value.
func (f *slipFinder) checkBlank(key *yaml.Node, in surroundings) error {
	const lookAhead = 64
	source := f.source(key, len(key.Value)+lookAhead)
	afterKey, spelled := strings.CutPrefix(source, key.Value)
	if in.flow && isPlain(key) && spelled && !strings.HasPrefix(strings.TrimSpace(afterKey), ":") {
		return errorAt(key, "an entry between { and } has no value; "+
			"write a space after its colon, or put quotes around a value that holds a comma")
	}
	if in.freeText && hashForValue.MatchString(source) {
		return errorAt(key, "YAML reads a value that starts with # as a comment; "+
			"put it in quotes, or write a space after the # if it is a comment")
	}
	return nil
}

func commentError(n *yaml.Node) error {
	return errorAt(n, "neither JSON nor YAML has // or /* */ comments, so this would be read as a key or a value; "+
		"remove the comment or start it with #, or put quotes around text that is no comment")
}
