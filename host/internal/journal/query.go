package journal

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"
	"unicode"

	"github.com/blevesearch/bleve/v2"
	"github.com/blevesearch/bleve/v2/analysis"
	blevesearch "github.com/blevesearch/bleve/v2/search"
	"github.com/blevesearch/bleve/v2/search/query"
	blevesearcher "github.com/blevesearch/bleve/v2/search/searcher"
)

type match struct {
	ID    string
	Score float64
}

// wordsQuery matches any of the words in a field. It takes them as text, never as a query's syntax.
func wordsQuery(field, text string) query.Query {
	var alternatives []query.Query
	var simple analysis.TokenStream
	for _, word := range words([]byte(withoutColours(text))) {
		if splitAtPunctuation(word) != nil {
			alternatives = append(alternatives, compoundQuery(field, word))
		} else {
			simple = append(simple, word)
		}
	}
	// Simple words go through together, since neighbouring ideographs make pairs.
	alternatives = append(alternatives, termQueries(field, simple)...)
	return bleve.NewDisjunctionQuery(alternatives...)
}

func termQueries(field string, tokens analysis.TokenStream) (queries []query.Query) {
	for _, token := range toTerms(tokens) {
		term := bleve.NewTermQuery(string(token.Term))
		term.SetField(field)
		queries = append(queries, term)
	}
	return queries
}

// compoundQuery matches a word itself, or all of the parts between its punctuation. So config.yaml finds
// app.config.yaml, and not every YAML file. Changes of case don't split a query, or YouTube would find "you
// take the tube". A word with several numbers, such as 1,000, matches only itself, since parts have no order.
func compoundQuery(field string, word *analysis.Token) query.Query {
	pieces := splitAtPunctuation(word)
	numbers := 0
	for _, piece := range pieces {
		if !bytes.ContainsFunc(piece.Term, unicode.IsLetter) {
			numbers++
		}
	}
	alternatives := termQueries(field, analysis.TokenStream{word})
	if required := termQueries(field, pieces); len(required) > 0 && numbers < 2 {
		alternatives = append(alternatives, bleve.NewConjunctionQuery(required...))
	}
	return bleve.NewDisjunctionQuery(alternatives...)
}

// find gives the events that match, best first, and after them the summaries that add something.
func (x *index) find(ctx context.Context, q SearchQuery) ([]match, error) {
	matches, times, err := x.findEvents(ctx, q)
	// A summary covers all sessions, so it can't be a hit within one.
	if err != nil || len(matches) == q.Limit || q.Session != "" {
		return matches, err
	}
	summaries, err := x.findSummaries(ctx, q)
	if err != nil {
		return nil, err
	}
	matches = append(matches, withoutRepeats(summaries, times)...)
	return matches[:min(len(matches), q.Limit)], nil
}

// findEvents also gives the times of its matches, in Unix microseconds.
func (x *index) findEvents(ctx context.Context, q SearchQuery) (matches []match, times []int64, err error) {
	wanted := wordsQuery(eventField, q.Words)
	if q.Session != "" {
		session := bleve.NewTermQuery(q.Session)
		session.SetField(sessionField)
		wanted = &query.BooleanQuery{Must: wanted, Filter: session}
	}
	if q.TimeRange != (TimeRange{}) {
		// An event's id in the index has its time, so the index needs no field for that.
		wanted = filtered(wanted, nil, func(_ context.Context, hit *blevesearch.DocumentMatch) (bool, error) {
			at, _ := positionOfDocument(hit.ID)
			return q.has(at.time()), nil
		})
	}

	request := bleve.NewSearchRequestOptions(wanted, q.Limit, 0, false)
	request.SortBy([]string{"-_score", "_id"})
	found, err := x.SearchInContext(ctx, request)
	if err != nil {
		return nil, nil, fmt.Errorf("search the events: %w", err)
	}
	for _, hit := range found.Hits {
		at, _ := positionOfDocument(hit.ID)
		matches = append(matches, match{ID: hit.ID, Score: hit.Score})
		times = append(times, at.Micros)
	}
	return matches, times, nil
}

func filtered(inner query.Query, fields []string, keep blevesearcher.CustomFilterFunc) query.Query {
	return query.NewCustomFilterQueryWithFilter(inner, keep, fields, nil)
}

// summaryMatch is a match with the first and the last microsecond that its summary covers.
type summaryMatch struct {
	match
	first, last int64
}

// findSummaries gives all that match and lie within the query's times, in no order.
func (x *index) findSummaries(ctx context.Context, q SearchQuery) (matches []summaryMatch, err error) {
	collect := func(_ context.Context, hit *blevesearch.DocumentMatch) (bool, error) {
		found := summaryMatch{match: match{ID: hit.ID, Score: hit.Score}}
		period, _ := hit.Fields[periodField].(string)
		if _, err := fmt.Sscanf(period, periodFormat, &found.first, &found.last); err != nil {
			return false, fmt.Errorf("read the period of %s: %w", hit.ID, err)
		}
		if q.has(time.UnixMicro(found.first)) && q.has(time.UnixMicro(found.last)) {
			matches = append(matches, found)
		}
		return false, nil
	}
	wanted := filtered(wordsQuery(summaryField, q.Words), []string{periodField}, collect)
	if _, err := x.SearchInContext(ctx, bleve.NewSearchRequestOptions(wanted, 1, 0, false)); err != nil {
		return nil, fmt.Errorf("search the summaries: %w", err)
	}
	return matches, nil
}

// withoutRepeats keeps the summaries within whose period nothing else matches, best first. A summary repeats
// the words of its events, and each level those of the one below, so only the lowest match is worth a hit.
func withoutRepeats(summaries []summaryMatch, eventTimes []int64) (kept []match) {
	matched := slices.Clone(eventTimes)
	for _, level := range levels {
		slices.Sort(matched)
		below := matched
		for _, summary := range summaries {
			if levelOf(summary.ID) != level {
				continue
			}
			next, _ := slices.BinarySearch(below, summary.first)
			if next == len(below) || below[next] > summary.last {
				kept = append(kept, summary.match)
				matched = append(matched, summary.first)
			}
		}
	}
	slices.SortFunc(kept, func(a, b match) int { return cmp.Or(cmp.Compare(b.Score, a.Score), cmp.Compare(a.ID, b.ID)) })
	return kept
}
