package journal

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/blevesearch/bleve/v2"
	"github.com/blevesearch/bleve/v2/analysis/analyzer/keyword"
	"github.com/blevesearch/bleve/v2/index/scorch"
	"github.com/blevesearch/bleve/v2/mapping"
	bleveapi "github.com/blevesearch/bleve_index_api"
)

// The fields of the index. Events and summaries have separate ones, so that neither affects the other's rank.
const (
	eventField   = "event"
	sessionField = "session"
	summaryField = "summary"
	// periodField has the first and the last microsecond that a summary covers, in periodFormat.
	periodField  = "period"
	periodFormat = "%d-%d"
)

const (
	// placeKey is where the index stores its indexPlace.
	placeKey = "place"
	// formatFile has the indexFormat. An index with another one, or with none, is made anew.
	formatFile  = "FORMAT"
	indexFormat = "2\n"
)

var errOtherFormat = errors.New("another release has made it")

// index is a BM25 index on this node. It stores its place with each batch, and no text.
type index struct {
	bleve.Index
	indexPlace
	// scrubber is nil for an index in memory.
	scrubber *scrubber
}

func indexMapping() mapping.IndexMapping {
	m := bleve.NewIndexMapping()
	m.ScoringModel, m.DefaultAnalyzer = bleveapi.BM25Scoring, analyzerName
	m.DefaultMapping = bleve.NewDocumentStaticMapping()
	for name, field := range map[string]*mapping.FieldMapping{
		eventField:   {Type: "text", Index: true},
		summaryField: {Type: "text", Index: true},
		sessionField: {Type: "text", Index: true, Analyzer: keyword.Name, SkipFreqNorm: true},
		periodField:  {Type: "text", Index: true, Analyzer: keyword.Name, SkipFreqNorm: true, DocValues: true},
	} {
		m.DefaultMapping.AddFieldMappingsAt(name, field)
	}
	m.DefaultMapping.AddSubDocumentMapping("_all", bleve.NewDocumentDisabledMapping())
	return m
}

// newIndex replaces what is in dir, or with "" makes one in memory.
func newIndex(dir, epoch string) (*index, error) {
	if err := os.RemoveAll(dir); err != nil {
		return nil, err
	}
	made, err := bleve.NewUsing(dir, indexMapping(), engineName, scorch.Name, nil)
	if err != nil {
		return nil, err
	}
	if dir != "" {
		if err := os.WriteFile(filepath.Join(dir, formatFile), []byte(indexFormat), 0o600); err != nil {
			return nil, errors.Join(err, made.Close())
		}
	}
	return &index{Index: made, indexPlace: indexPlace{Epoch: epoch}}, nil
}

// openIndex fails for one that is missing, damaged or of another format.
func openIndex(dir string) (x *index, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			x, err = nil, fmt.Errorf("reading it: %v", cause)
		}
	}()
	format, err := os.ReadFile(filepath.Join(dir, formatFile))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	if string(format) != indexFormat {
		return nil, errOtherFormat
	}

	opened, err := bleve.Open(dir)
	if err != nil {
		return nil, err
	}
	x = &index{Index: opened}
	place, err := x.GetInternal([]byte(placeKey))
	if err == nil && place != nil {
		err = json.Unmarshal(place, &x.indexPlace)
	}
	if err != nil {
		return nil, errors.Join(err, x.Close())
	}
	return x, nil
}

// Close ends the scrubber first, since that works below Bleve's own lock.
func (x *index) Close() error {
	if x.scrubber != nil {
		x.scrubber.stop()
	}
	return x.Index.Close()
}

func (x *index) add(update indexUpdate) error {
	batch := x.NewBatch()
	for id, doc := range update.Documents {
		if doc.Text == "" {
			batch.Delete(id)
			continue
		}
		if err := batch.Index(id, indexFields(id, doc)); err != nil {
			return err
		}
	}
	place, err := json.Marshal(update.indexPlace)
	if err != nil {
		return err
	}
	batch.SetInternal([]byte(placeKey), place)
	if update.Erases {
		batch.SetInternal([]byte(erasedKey), place)
	}
	if err := x.Batch(batch); err != nil {
		return err
	}
	if update.Erases && x.scrubber != nil {
		wake(x.scrubber.wanted)
	}
	return nil
}

func indexFields(id string, doc indexDocument) map[string]string {
	text := withoutColours(doc.Text)
	if _, isEvent := positionOfDocument(id); !isEvent {
		return map[string]string{summaryField: text, periodField: fmt.Sprintf(periodFormat, doc.First, doc.Last)}
	}
	fields := map[string]string{eventField: text}
	if doc.Session != "" {
		fields[sessionField] = doc.Session
	}
	return fields
}
