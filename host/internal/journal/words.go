package journal

import (
	"regexp"
	"slices"

	"github.com/blevesearch/bleve/v2/analysis"
	"github.com/blevesearch/bleve/v2/analysis/tokenizer/unicode"
	"github.com/blevesearch/bleve/v2/registry"
)

const wordsName = "meshhost_words"

// unspaced is text in the scripts for which Unicode's rules find no words, and which Bleve would drop.
var unspaced = regexp.MustCompile(`[\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]+`)

// words marks such text as ideographic, so that it is searched in pairs of characters.
type words struct{ unicode.UnicodeTokenizer }

func (w *words) Tokenize(text []byte) (tokens analysis.TokenStream) {
	spaced := text
	if slices.ContainsFunc(text, func(b byte) bool { return b == 0xe0 || b == 0xe1 }) { // how their characters start
		spaced = unspaced.ReplaceAllFunc(text, func(run []byte) []byte {
			tokens = append(tokens, &analysis.Token{Term: slices.Clone(run), Type: analysis.Ideographic, End: len(run), Position: 1})
			return []byte{' '}
		})
	}
	return append(w.UnicodeTokenizer.Tokenize(spaced), tokens...)
}

func init() {
	if err := registry.RegisterTokenizer(wordsName, func(map[string]any, *registry.Cache) (analysis.Tokenizer, error) { return &words{}, nil }); err != nil {
		panic(err)
	}
}
