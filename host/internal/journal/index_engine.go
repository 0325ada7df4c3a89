package journal

import (
	"github.com/blevesearch/bleve/v2/index/scorch"
	"github.com/blevesearch/bleve/v2/registry"
	bleveapi "github.com/blevesearch/bleve_index_api"
)

const (
	engineName      = "meshhost"
	analysisWorkers = 4
)

// engine is Bleve's own, with workers that start and end with the index. By default all indexes of a process
// share workers that never end, which a node on a simulated clock can't use.
type engine struct {
	*scorch.Scorch
	workers *bleveapi.AnalysisQueue
}

func init() {
	if err := registry.RegisterIndexType(engineName, newEngine); err != nil {
		panic(err)
	}
}

func newEngine(store string, config map[string]any, _ *bleveapi.AnalysisQueue) (bleveapi.Index, error) {
	workers := bleveapi.NewAnalysisQueue(analysisWorkers)
	inner, err := scorch.NewScorch(store, config, workers)
	if err != nil {
		workers.Close()
		return nil, err
	}
	return &engine{Scorch: inner.(*scorch.Scorch), workers: workers}, nil
}

// Open ends the workers if it fails, since Bleve then does not call Close.
func (e *engine) Open() error {
	err := e.Scorch.Open()
	if err != nil {
		e.workers.Close()
	}
	return err
}

// Close ends the workers too.
func (e *engine) Close() error {
	defer e.workers.Close()
	return e.Scorch.Close()
}
