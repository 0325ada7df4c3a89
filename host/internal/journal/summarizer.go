package journal

import (
	"context"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxCallbacks bounds the summarize callbacks that run on a node. One pool can have half of them.
const maxCallbacks = 8

func (s *Service) summarize(ctx context.Context, level string, work taken) (summary abi.Summary, err error) {
	if len(work.Passages) == 0 && work.Missing > 0 {
		// It is pending again as soon as one of those below gets a version.
		failure := wire.Errorf(wire.PluginError, "the summaries below it have failed")
		return summary, &wire.RetryAdvice{Failure: failure, Permanent: true}
	}
	if len(work.Passages) == 0 {
		return summary, nil
	}
	var p *pool.Pool
	if work.Pool == "" {
		p, err = s.Router.Pools.StockSummarizer()
	} else {
		p, err = s.Router.Pools.FindPool(ctx, work.Pool)
	}
	if err != nil {
		return summary, err
	}
	return s.callSummarizer(ctx, p, &abi.SummaryRequest{Level: level, Passages: work.Passages})
}

// checkSummarizer offers a pool's plugin no passages, to learn whether it has the callback at all.
func (s *Service) checkSummarizer(ctx context.Context, p *pool.Pool) error {
	_, err := s.callSummarizer(ctx, p, &abi.SummaryRequest{Level: levelSegment})
	if wire.CodeOf(err) == wire.Invalid || ctx.Err() != nil {
		return err
	}
	return nil
}

// callSummarizer returns when ctx ends, although the guest runs on until its time limit. So one
// that hangs holds up neither the scheduler, nor a change of the journal's owner, nor the node's stop.
func (s *Service) callSummarizer(ctx context.Context, p *pool.Pool, request *abi.SummaryRequest) (abi.Summary, error) {
	if err := s.callbacks.Take(ctx, p.Name(), 1); err != nil {
		return abi.Summary{}, wire.Errorf(wire.Unavailable, "gave up waiting for the earlier summaries of pool %s: %v", p.Name(), err)
	}
	type answer struct {
		summary abi.Summary
		err     error
	}
	answered := make(chan answer, 1)
	go func() {
		defer s.callbacks.Release(p.Name(), 1)
		summary, err := p.Summarize(request)
		answered <- answer{summary, err}
	}()
	select {
	case a := <-answered:
		return a.summary, a.err
	case <-ctx.Done():
		return abi.Summary{}, wire.Errorf(wire.Unavailable, "gave up waiting for a summary from pool %s: %v", p.Name(), ctx.Err())
	}
}
