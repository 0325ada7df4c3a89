package journal

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/blevesearch/bleve/v2"
	"github.com/blevesearch/bleve/v2/analysis/analyzer/custom"
	"github.com/blevesearch/bleve/v2/analysis/lang/cjk"
	"github.com/blevesearch/bleve/v2/analysis/token/lowercase"
	"github.com/blevesearch/bleve/v2/analysis/token/porter"
	"github.com/blevesearch/bleve/v2/analysis/token/unicodenorm"
	"github.com/blevesearch/bleve/v2/index/scorch"
	"github.com/blevesearch/bleve/v2/mapping"
	bleveapi "github.com/blevesearch/bleve_index_api"
)

const (
	textField = "text"
	placeKey  = "place"
)

// index is a BM25 index on this node. It stores its place with each batch, and no text.
type index struct {
	bleve.Index
	indexPlace
}

// textMapping takes words in any script: by Unicode's rules, in pairs of characters for
// scripts without spaces, and by their stems for English.
func textMapping() (mapping.IndexMapping, error) {
	m := bleve.NewIndexMapping()
	m.ScoringModel, m.DefaultAnalyzer, m.DefaultField = bleveapi.BM25Scoring, "any", textField
	m.DefaultMapping = bleve.NewDocumentStaticMapping()
	m.DefaultMapping.AddFieldMappingsAt(textField, &mapping.FieldMapping{Type: "text", Index: true})
	m.DefaultMapping.AddSubDocumentMapping("_all", bleve.NewDocumentDisabledMapping())
	return m, cmp.Or(
		m.AddCustomTokenFilter("nfkc", map[string]any{"type": unicodenorm.Name, "form": unicodenorm.NFKC}),
		m.AddCustomTokenFilter("pairs", map[string]any{"type": cjk.BigramName, "output_unigram": true}),
		m.AddCustomAnalyzer("any", map[string]any{"type": custom.Name, "tokenizer": wordsName, "token_filters": []string{"nfkc", lowercase.Name, "pairs", porter.Name}}))
}

// newIndex replaces what is in dir, or with "" makes one in memory.
func newIndex(dir, epoch string) (*index, error) {
	m, err := textMapping()
	if err != nil {
		return nil, err
	}
	if err := os.RemoveAll(dir); err != nil {
		return nil, err
	}
	made, err := bleve.NewUsing(dir, m, scorch.Name, scorch.Name, nil)
	return &index{made, indexPlace{Epoch: epoch}}, err
}

// openIndex fails for one that is missing or damaged.
func openIndex(dir string) (x *index, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			x, err = nil, fmt.Errorf("reading it: %v", cause)
		}
	}()
	opened, err := bleve.Open(dir)
	if err != nil {
		return nil, err
	}
	x = &index{Index: opened}
	place, err := x.GetInternal([]byte(placeKey))
	if err = cmp.Or(err, json.Unmarshal(place, &x.indexPlace)); err != nil {
		return nil, errors.Join(err, x.Close())
	}
	return x, nil
}

func (x *index) add(docs documents) error {
	batch := x.NewBatch()
	for id, text := range docs.Texts {
		if text == "" {
			batch.Delete(id)
		} else if err := batch.Index(id, map[string]string{textField: text}); err != nil {
			return err
		}
	}
	place, err := json.Marshal(docs.indexPlace)
	if err != nil {
		return err
	}
	batch.SetInternal([]byte(placeKey), place)
	return x.Batch(batch)
}

type match struct {
	ID    string
	Score float64
}

// find takes its text as words, never as a query's syntax.
func (x *index) find(ctx context.Context, words string, limit int) (matches []match, err error) {
	request := bleve.NewSearchRequestOptions(bleve.NewMatchQuery(words), limit, 0, false)
	request.SortBy([]string{"-_score", "_id"})
	found, err := x.SearchInContext(ctx, request)
	for i := 0; err == nil && i < len(found.Hits); i++ {
		matches = append(matches, match{found.Hits[i].ID, found.Hits[i].Score})
	}
	return matches, err
}
