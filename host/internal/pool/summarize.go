package pool

import (
	"cmp"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// StockSummarizer gives a pool that runs the summarizer in the binary. It has no containers.
func (r *Runtime) StockSummarizer() (*Pool, error) {
	r.stockMu.Lock()
	defer r.stockMu.Unlock()
	if r.stock == nil {
		record := &control.Pool{Name: control.StockSummarizer.Module}
		record.Spec.Limits = wire.Limits{Timeout: 6 * control.DefaultTimeout, Memory: control.DefaultMemory}
		rel := r.newRelease(r.ctx, record, control.StockSummarizer)
		if rel.err != nil {
			return nil, rel.err
		}
		r.stock = newPool(r, record)
		r.stock.current.Store(rel)
	}
	return r.stock, nil
}

func (p *Pool) noSummarize() error {
	return wire.Errorf(wire.Invalid, "pool %s has no summarize callback", p.name)
}

// Summarize runs that callback on an instance that has no state.
func (p *Pool) Summarize(request *abi.SummaryRequest) (summary abi.Summary, err error) {
	g, err := p.borrowSpare()
	if err != nil {
		return summary, err
	}
	defer p.returnSpare(g)
	result, err := g.invoke(abi.Summarize, Call{Input: abi.Marshal(request)}, nil)
	if err != nil || !result.handled {
		return summary, cmp.Or(err, p.noSummarize())
	}
	if err := abi.Unmarshal(result.output, &summary); err != nil {
		return summary, wire.Errorf(wire.PluginError, "the summarize callback gave no Summary: %v", err)
	}
	return summary, nil
}
