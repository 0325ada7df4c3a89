package journal

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/blevesearch/bleve/v2/analysis"
	"github.com/blevesearch/bleve/v2/analysis/char/asciifolding"
	"github.com/blevesearch/bleve/v2/analysis/lang/cjk"
	"github.com/blevesearch/bleve/v2/analysis/token/porter"
	unicodewords "github.com/blevesearch/bleve/v2/analysis/tokenizer/unicode"
	"github.com/blevesearch/bleve/v2/registry"
	"golang.org/x/text/unicode/norm"
)

// This file turns text into the terms of the index. A change to the terms needs a new indexFormat.

const analyzerName = "meshhost"

func init() {
	err := registry.RegisterAnalyzer(analyzerName, func(map[string]any, *registry.Cache) (analysis.Analyzer, error) {
		return analyzer{}, nil
	})
	if err != nil {
		panic(err)
	}
}

// analyzer gives a term for each word, and for each part of a compound word.
type analyzer struct{}

// Analyze implements analysis.Analyzer.
func (analyzer) Analyze(text []byte) analysis.TokenStream {
	var tokens analysis.TokenStream
	for _, word := range words(text) {
		tokens = appendWithParts(tokens, word)
	}
	return toTerms(tokens)
}

func appendWithParts(tokens analysis.TokenStream, word *analysis.Token) analysis.TokenStream {
	tokens = append(tokens, word)
	for _, part := range parts(word) {
		tokens = appendWithParts(tokens, part)
	}
	return tokens
}

var (
	// colourCodes matches a terminal's control sequences, and colours whose escape character a logger has spelled out.
	colourCodes = regexp.MustCompile(`\x1b\[[0-?]*[ -/]*[@-~]|\x1b\(B|(?:#033|\\033|\\x1[bB]|\\u001[bB]|\^\[)\[[0-9;]*m`)
	// terminalCommands matches the sequences that have text of their own, such as a link's address or a window's title.
	terminalCommands = regexp.MustCompile(`\x1b\](?:8;[^;\x07\x1b\n]*|\d+);([^\x07\x1b\n]*)(?:\x07|\x1b\\)`)
)

// withoutColours comes before any analysis, since the last letter of a code would otherwise join the next word.
func withoutColours(text string) string {
	if strings.Contains(text, "\x1b]") {
		text = terminalCommands.ReplaceAllString(text, " $1 ")
	}
	// Every code has one of these, and looking for them is far quicker than matching.
	for _, mark := range [...]string{"\x1b", "033[", "1b[", "1B[", "^[["} {
		if strings.Contains(text, mark) {
			return colourCodes.ReplaceAllLiteralString(text, "")
		}
	}
	return text
}

// unspaced is text in the scripts for which Unicode's rules find no words, and which Bleve would drop.
var unspaced = regexp.MustCompile(`[\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]+`)

// words splits text by Unicode's rules, and drops possessive endings. It marks runs of unspaced
// scripts as ideographic, so that they are searched in pairs of characters.
func words(text []byte) analysis.TokenStream {
	var runs analysis.TokenStream
	spaced := text
	mayBeUnspaced := func(b byte) bool { return b == 0xe0 || b == 0xe1 } // how their characters start in UTF-8
	if slices.ContainsFunc(text, mayBeUnspaced) {
		spaced = slices.Clone(text)
		for _, run := range unspaced.FindAllIndex(text, -1) {
			start, end := run[0], run[1]
			runs = append(runs, &analysis.Token{Term: text[start:end], Type: analysis.Ideographic, Start: start, End: end})
			copy(spaced[start:], bytes.Repeat([]byte{' '}, end-start))
		}
	}

	tokens := unicodewords.NewUnicodeTokenizer().Tokenize(spaced)
	for _, token := range tokens {
		for _, ending := range [...]string{"'s", "’s", "'S", "’S"} {
			token.Term = bytes.TrimSuffix(token.Term, []byte(ending))
		}
	}
	return append(tokens, runs...)
}

// parts splits a compound word at its punctuation, or else where its case changes, as in NullPointerException.
// It gives nothing for a simple word.
func parts(word *analysis.Token) analysis.TokenStream {
	if found := splitAtPunctuation(word); found != nil {
		return found
	}
	// Anything longer is encoded data, whose changes of case mean nothing.
	const maxIdentifierSize = 80
	if len(word.Term) > maxIdentifierSize {
		return nil
	}
	return splitAtCase(word)
}

func partOf(word *analysis.Token, start, end int) *analysis.Token {
	return &analysis.Token{Term: word.Term[start:end], Start: word.Start + start, End: word.Start + end}
}

// splitAtPunctuation keeps a dot between digits, since the parts of a version or an IP address say nothing alone.
func splitAtPunctuation(word *analysis.Token) (found analysis.TokenStream) {
	if word.Type == analysis.Ideographic {
		return nil
	}
	isDigitAt := func(at int) bool { return at >= 0 && at < len(word.Term) && unicode.IsDigit(rune(word.Term[at])) }
	start := 0
	for at, r := range string(word.Term) {
		if !unicode.IsPunct(r) || r == '.' && isDigitAt(at-1) && isDigitAt(at+1) {
			continue
		}
		if at > start {
			found = append(found, partOf(word, start, at))
		}
		start = at + utf8.RuneLen(r)
	}
	if start > 0 && start < len(word.Term) {
		found = append(found, partOf(word, start, len(word.Term)))
	}
	return found
}

func splitAtCase(word *analysis.Token) (found analysis.TokenStream) {
	start := 0
	var previous rune
	for at, r := range string(word.Term) {
		// A capital starts a part after a small letter, and also before some, as in HTTPServer.
		if at > 0 && unicode.IsUpper(r) && (unicode.IsLower(previous) || continuesWord(word.Term[at+utf8.RuneLen(r):])) {
			found = append(found, partOf(word, start, at))
			start = at
		}
		previous = r
	}
	if start > 0 {
		found = append(found, partOf(word, start, len(word.Term)))
	}
	return found
}

// continuesWord reports whether text starts with small letters, other than the plural's s of URLs.
func continuesWord(text []byte) bool {
	next, _ := utf8.DecodeRune(bytes.TrimPrefix(text, []byte("s")))
	return unicode.IsLower(next)
}

// toTerms changes words into terms: without case and accents, in pairs of characters for scripts
// without spaces, and as stems for English.
func toTerms(tokens analysis.TokenStream) analysis.TokenStream {
	for _, token := range tokens {
		token.Term = fold(token.Term)
	}
	tokens = slices.DeleteFunc(tokens, func(token *analysis.Token) bool { return len(token.Term) == 0 })
	tokens = cjk.NewCJKBigramFilter(true).Filter(tokens)
	return porter.NewPorterStemmer().Filter(tokens)
}

// fold gives a copy of a word without its case, its accents and its invisible characters.
func fold(word []byte) []byte {
	if !slices.ContainsFunc(word, func(b byte) bool { return b >= utf8.RuneSelf }) {
		return bytes.ToLower(word)
	}
	var folded []byte
	var letter rune
	for _, r := range string(norm.NFKD.Bytes(word)) {
		isMark := unicode.Is(unicode.Mn, r)
		if unicode.Is(unicode.Cf, r) || isMark && isOptionalMark(letter, r) {
			continue
		}
		// Going through the capital joins letters that have two small forms, such as σ and ς.
		r = unicode.ToLower(unicode.ToUpper(r))
		if !isMark {
			letter = r
		}
		folded = utf8.AppendRune(folded, r)
	}
	// Letters such as ø, ł and ß have no separate accent to drop.
	return asciifolding.New().Filter(norm.NFC.Bytes(folded))
}

// isOptionalMark reports whether people leave a mark off a letter when they type. In Indic scripts, Thai
// and Japanese a mark makes another word, and so it does in the Cyrillic й.
func isOptionalMark(letter, mark rune) bool {
	const acute, diaeresis = '\u0301', '\u0308'
	if unicode.Is(unicode.Cyrillic, letter) {
		return mark == acute || mark == diaeresis && letter == 'е'
	}
	return unicode.In(letter, unicode.Latin, unicode.Greek, unicode.Hebrew, unicode.Arabic)
}
