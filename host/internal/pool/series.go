package pool

import (
	"context"
	"strconv"
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A series gives up its turn once it has had this much time, or made this much output.
const (
	seriesTime   = 20 * time.Millisecond
	seriesOutput = 1 << 20
)

// Outcome is the end of one call of a series.
type Outcome struct {
	Reply
	Err error
}

// AppendToSeries adds a call to the Input of a Call marked Series. Its number must be
// the same in every attempt: a call without an ID gets one from that and the series' own.
func AppendToSeries(input []byte, number int, call Call) []byte {
	input = codec.AppendUints(input, uint64(number))
	input = appendArgsAndMethod(input, call)
	for _, text := range [...]string{call.Key, call.ID} {
		input = codec.AppendBytes(input, text)
	}
	return codec.AppendBytes(input, call.Input)
}

func nextOfSeries(d *codec.Decoder, series Call) Call {
	number := d.Uint()
	call := Call{Trace: series.Trace}
	call.Args, call.Method = decodeArgsAndMethod(d)
	call.Key, call.ID, call.Input = string(d.Bytes()), string(d.Bytes()), d.Bytes()
	if call.ID == "" && series.ID != "" {
		call.ID, call.Generated = series.ID+"."+strconv.FormatUint(number, 10), true
	}
	return call
}

// SeriesOutcomes reads the Output of a series: the outcomes of its first calls, at
// least one. The others did not run in this attempt.
func SeriesOutcomes(output []byte) (outcomes []Outcome, err error) {
	d := codec.Decoder{Rest: output}
	for d.Err == nil && (len(d.Rest) > 0 || outcomes == nil) {
		replayed, code, data := d.Uint() != 0, d.Bytes(), d.Bytes()
		o := Outcome{Reply: Reply{Output: data, Replayed: replayed}}
		if len(code) > 0 {
			o = Outcome{Err: &wire.Error{Code: wire.Code(code), Message: string(data)}}
		}
		outcomes = append(outcomes, o)
	}
	return outcomes, d.Err
}

func (o Outcome) appendTo(output []byte) []byte {
	var replayed uint64
	if o.Replayed {
		replayed = 1
	}
	output = codec.AppendBytes(codec.AppendUints(output, replayed), string(wire.CodeOf(o.Err)))
	if o.Err != nil {
		return codec.AppendBytes(output, o.Err.Error())
	}
	return codec.AppendBytes(output, o.Output)
}

// series runs calls in order in one turn, and only then waits for their commits.
func (c *container) series(ctx context.Context, series Call) (Reply, error) {
	outcomes, gates, err := c.takeLongTurn(ctx, series)
	// The gates are all of one ledger, so one that opens vouches for those before it.
	for i := len(gates) - 1; i >= 0; i-- {
		if i == len(gates)-1 || gates[i] != gates[i+1] {
			if err = gates[i].wait(ctx); err == nil {
				break
			}
		}
		if series.ID != "" && wire.CodeOf(err) == wire.OutcomeUnknown {
			return Reply{}, err // a repeat of the series settles it
		}
		outcomes[i] = Outcome{Err: err}
	}
	// Calls at the end to which nothing happened are left to the next attempt.
	for last := len(outcomes) - 1; last >= 0 && wire.CodeOf(outcomes[last].Err) == wire.Unavailable; last-- {
		outcomes, err = outcomes[:last], outcomes[last].Err
	}
	if len(outcomes) == 0 {
		return Reply{}, err
	}
	var reply Reply
	for _, o := range outcomes {
		reply.Output = o.appendTo(reply.Output)
	}
	return reply, nil
}

// takeLongTurn is takeTurn for the first calls of a series. An error tells why no more ran.
func (c *container) takeLongTurn(ctx context.Context, series Call) (outcomes []Outcome, gates []gate, err error) {
	if err := c.enter(ctx); err != nil {
		return nil, nil, err
	}
	defer c.leave()
	if err := c.openLedger(ctx); err != nil {
		return nil, nil, err
	}
	if err := c.checkNotStale(series); err != nil {
		return nil, nil, err
	}
	began, first, size := time.Now(), c.ledger, 0
	for d := (codec.Decoder{Rest: series.Input}); ; {
		call := nextOfSeries(&d, series)
		if d.Err != nil {
			return outcomes, gates, d.Err
		}
		var r receipt
		if call.ID != "" {
			r = newReceipt(c.id, call)
		}
		reply, w, err := c.execute(ctx, call, r)
		outcomes, gates = append(outcomes, Outcome{reply, err}), append(gates, c.commit(w))
		if size += len(reply.Output); len(d.Rest) == 0 || size >= seriesOutput || time.Since(began) >= seriesTime || c.guest != nil && c.guest.broken {
			return outcomes, gates, nil
		}
		if err := c.openLedger(ctx); err != nil || c.ledger != first {
			return outcomes, gates, err
		}
	}
}
