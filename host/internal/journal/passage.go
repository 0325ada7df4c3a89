package journal

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/blevesearch/bleve/v2/analysis"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// A hit's text is cut to maxHitSize bytes, and its passage to hitPassageSize.
const maxHitSize, hitPassageSize = 1000, 120

const spaces = " \t\n"

// termSet has the terms of a query.
type termSet map[string]bool

func termsOf(query string) termSet {
	var tokens analysis.TokenStream
	for _, word := range words([]byte(withoutColours(query))) {
		tokens = append(append(tokens, word), splitAtPunctuation(word)...)
	}
	terms := termSet{}
	for _, token := range toTerms(tokens) {
		terms[string(token.Term)] = true
	}
	return terms
}

// focus gives a hit its passage, cuts a long text down to the place that matches, and reports whether any does.
func (terms termSet) focus(hit *wire.Hit) (matches bool) {
	text := withoutColours(hit.Text)
	start, end := terms.bestMatch(text)
	hit.Passage = strings.Join(strings.Fields(excerpt(text, start, end, hitPassageSize)), " ")
	if len(hit.Text) > maxHitSize {
		hit.Text = excerpt(text, start, end, maxHitSize)
	}
	return end > 0
}

// bestMatch gives the first of the stretches of text that fit in a passage and have the most of the terms.
// Analysis is slow, so it goes through the text in pieces, and passes over those that can't be better.
func (terms termSet) bestMatch(text string) (start, end int) {
	const pieceSize = 2 << 10
	bestWeight := 0
	for from := 0; from < len(text); from = wordBoundary(text, from+pieceSize) {
		// The pieces overlap, so that each stretch is whole in one of them.
		piece := text[from:wordBoundary(text, from+pieceSize+2*hitPassageSize)]
		if len(text) > pieceSize && terms.mostWeight(piece) <= bestWeight {
			continue
		}
		first, last, weight := terms.bestIn(piece)
		if weight > bestWeight {
			start, end, bestWeight = from+first, from+last, weight
		}
	}
	return start, end
}

// wordBoundary gives the first space at or soon after an offset, or failing that the start of a character.
func wordBoundary(text string, at int) int {
	at = min(at, len(text))
	if space := strings.IndexAny(text[at:min(at+hitPassageSize, len(text))], spaces); space >= 0 {
		return at + space
	}
	for at < len(text) && !utf8.RuneStart(text[at]) {
		at++
	}
	return at
}

// mostWeight is a quick upper bound of what bestIn can find. It relies on a stem being the start
// of its word but for the last letter, as "happi" is of "happy".
func (terms termSet) mostWeight(piece string) (weight int) {
	folded := string(fold([]byte(piece)))
	for term := range terms {
		if strings.Contains(folded, term[:max(len(term)-1, 1)]) {
			weight += len(term)
		}
	}
	return weight
}

// bestIn weighs a stretch by the lengths of the different terms in it, since a longer word usually says more.
func (terms termSet) bestIn(text string) (start, end, bestWeight int) {
	tokens := analyzer{}.Analyze([]byte(text))
	tokens = slices.DeleteFunc(tokens, func(token *analysis.Token) bool { return !terms[string(token.Term)] })
	slices.SortStableFunc(tokens, func(a, b *analysis.Token) int { return a.End - b.End })

	counts := map[string]int{}
	first, weight := 0, 0
	for last, token := range tokens {
		counts[string(token.Term)]++
		if counts[string(token.Term)] == 1 {
			weight += len(token.Term)
		}
		// The stretch loses its first token while it is too long, or has that term again.
		for first < last {
			oldest := tokens[first]
			if token.End-oldest.Start <= hitPassageSize && counts[string(oldest.Term)] == 1 {
				break
			}
			counts[string(oldest.Term)]--
			if counts[string(oldest.Term)] == 0 {
				weight -= len(oldest.Term)
			}
			first++
		}
		if weight > bestWeight {
			bestWeight, start, end = weight, min(tokens[first].Start, token.Start), token.End
		}
	}
	// Normalizing can change an ideograph's length, and with it the offsets.
	return min(start, len(text)), min(end, len(text)), bestWeight
}

// excerpt gives up to size bytes of text around the stretch from start to end, and marks where it has cut.
func excerpt(text string, start, end, size int) string {
	from := 0
	if end > size {
		lead := max(size-(end-start), 0) / 3
		from = max(min(start-lead, len(text)-size), 0)
	}
	to := min(from+size, len(text))

	// It cuts between words where it can, and never within a character.
	if space := strings.IndexAny(text[from:start], spaces); from > 0 && space >= 0 {
		from += space + 1
	}
	if space := strings.LastIndexAny(text[min(end, to):to], spaces); to < len(text) && space >= 0 {
		to = end + space
	}
	for from < to && !utf8.RuneStart(text[from]) {
		from++
	}
	for from < to && to < len(text) && !utf8.RuneStart(text[to]) {
		to--
	}

	cut := text[from:to]
	if from > 0 {
		cut = "…" + cut
	}
	if to < len(text) {
		cut += "…"
	}
	return cut
}
