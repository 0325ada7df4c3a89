package api

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"strconv"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func (s *Server) batch(c echo.Context) error {
	r := c.Request()
	p, err := s.callable(r, c.Param("name"))
	if err != nil {
		return err
	} else if r.URL.RawQuery != "" {
		return wire.Errorf(wire.Invalid, "a batch takes no query; each call goes by its own key")
	}
	err = s.withBodyFor(c, poolUser(p.Name()), "the batch", s.MaxBody, func(text []byte) error {
		calls, err := readBatch(text, r.Header.Get(wire.HeaderIdempotencyKey))
		if err != nil {
			return err
		}
		if err := s.checkArgs(r.Context(), calls...); err != nil {
			return err
		}
		collector, err := s.Router.Collect(p, "a batch", len(calls), wire.MaxBatchOutput)
		if err != nil {
			return err
		}
		defer collector.Release()
		results := make([]wire.BatchResult, len(calls))
		s.Router.Batch(r.Context(), p, s.traceOf(r), calls, func(i int, answer route.Answer, err error) {
			if err == nil {
				err = collector.Add(answer.Output)
			}
			result := wire.Result{Container: answer.Container, Node: answer.Node}
			if err != nil {
				result.Error = wire.AsError(err)
			} else {
				output := wire.NewPayload(answer.Output)
				result.Output, result.OutputBase64 = output.Body, bytes.Clone(output.BodyBase64)
			}
			results[i] = wire.BatchResult{Result: result, Replayed: answer.Replayed}
		})
		return reply(c, wire.BatchResults{Results: results}, nil)
	})
	return s.refusals.pace(s.draining, r, c.Response().Header(), p.Name(), err)
}

// readBatch gives a batch's calls, or refuses them all. Under the request's
// idempotency key, a call without one gets a key made of that and its place.
func readBatch(text []byte, idempotencyKey string) ([]pool.Call, error) {
	if err := cmp.Or(pool.Call{Method: "batch", ID: idempotencyKey}.Check(), checkBatchLength(text)); err != nil {
		return nil, err
	}
	var batch wire.Batch
	if err := document.DecodeJSON(text, &batch, true); err != nil {
		return nil, err
	} else if len(batch.Calls) == 0 {
		return nil, wire.Errorf(wire.Invalid, `the batch has no calls; send {"calls":[{"method":"...","key":"...","body":"..."}]}`)
	}
	digest := sha256.Sum256([]byte(idempotencyKey))
	stem := fmt.Sprintf("batch-%x-", digest[:16])
	calls := make([]pool.Call, len(batch.Calls))
	for i, given := range batch.Calls {
		calls[i] = pool.Call{
			Method: given.Method, Key: given.Key, Input: given.Bytes(), ID: given.IdempotencyKey, Args: given.Args,
		}
		if given.IdempotencyKey == "" && idempotencyKey != "" {
			calls[i].ID = stem + strconv.Itoa(i)
		}
		if err := cmp.Or(given.Check(), calls[i].Check()); err != nil {
			return nil, fmt.Errorf("calls[%d]: %w", i, err)
		}
	}
	return calls, nil
}

// checkBatchLength counts the calls without keeping them, as a million empty ones fit in a body.
func checkBatchLength(text []byte) error {
	if bytes.Count(text, []byte(",")) < wire.MaxBatchCalls {
		return nil
	}
	var outline struct {
		Calls []struct{} `json:"calls"`
	}
	err := document.DecodeJSON(text, &outline, false)
	if len(outline.Calls) > wire.MaxBatchCalls {
		return wire.Errorf(wire.TooLarge, "the batch has %d calls; the limit is %d", len(outline.Calls), wire.MaxBatchCalls)
	}
	return err
}
