package route

import (
	"cmp"
	"fmt"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A message of the Calls lane starts with one of these bytes.
const (
	kindRequest  = 1
	kindResponse = 2
	// kindRequestWithArgs has a call's arguments, and then what kindRequest has. Peer protocol 1 refuses it.
	kindRequestWithArgs = 3
)

// request is one call for some containers of one node. Each gets a response of its own.
type request struct {
	generations generations
	pool        string
	poolID      control.PoolID
	call        pool.Call
	targets     []target
}

type target struct {
	serial    uint64
	container int
	epoch     uint64
}

type response struct {
	generations generations
	serial      uint64
	reply       pool.Reply
	err         error
}

func flag(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

// timeLeft gives 0 for no deadline. Clocks differ, so the deadline itself can't be sent.
func timeLeft(deadline time.Time) uint64 {
	if deadline.IsZero() {
		return 0
	}
	return uint64(max(time.Until(deadline), 1))
}

func (q request) encode() []byte {
	call := q.call
	data := append(make([]byte, 0, 128+len(call.Key)+len(call.Input)), kindRequest)
	if len(call.Args) > 0 {
		data[0] = kindRequestWithArgs
		data = pool.AppendArgs(data, call.Args)
	}
	data = codec.AppendUints(data, q.generations.encode(), uint64(q.poolID.Major), uint64(q.poolID.Minor), flag(call.Generated), flag(call.Series), flag(call.Dynamic), flag(call.Peek), flag(call.Parcels), uint64(call.Callback), timeLeft(call.Deadline))
	for _, text := range [...]string{q.pool, call.Method, call.Key, call.ID, call.Trace} {
		data = codec.AppendBytes(data, text)
	}
	data = codec.AppendBytes(data, call.Input)
	for _, t := range q.targets {
		data = codec.AppendUints(data, t.serial, uint64(t.container), t.epoch)
	}
	return data
}

func decodeRequest(message []byte) (q request, err error) {
	d := codec.Decoder{Rest: message[1:]}
	if message[0] == kindRequestWithArgs {
		q.call.Args = pool.DecodeArgs(&d)
	}
	q.generations, q.poolID = decodeGenerations(d.Uint()), control.PoolID{Major: uint32(d.Uint()), Minor: uint32(d.Uint())}
	q.call.Generated, q.call.Series, q.call.Dynamic, q.call.Peek = d.Uint() != 0, d.Uint() != 0, d.Uint() != 0, d.Uint() != 0
	q.call.Parcels, q.call.Callback = d.Uint() != 0, abi.Callback(d.Uint()%uint64(abi.NumCallbacks))
	if left := d.Uint(); left != 0 {
		q.call.Deadline = time.Now().Add(time.Duration(left))
	}
	q.pool, q.call.Method, q.call.Key, q.call.ID, q.call.Trace, q.call.Input = string(d.Bytes()), string(d.Bytes()), string(d.Bytes()), string(d.Bytes()), string(d.Bytes()), d.Bytes()
	for len(d.Rest) > 0 && len(q.targets) < control.MaxContainers {
		q.targets = append(q.targets, target{d.Uint(), int(min(d.Uint(), control.MaxContainers)), d.Uint()})
	}
	if err := cmp.Or(d.Err, q.call.Check()); err != nil || message[0] != kindRequest && len(q.call.Args) == 0 {
		return q, fmt.Errorf("a malformed call: %w", cmp.Or(err, codec.ErrMalformed))
	}
	return q, nil
}

func (a response) encode() []byte {
	data := append(make([]byte, 0, 32+len(a.reply.Output)), kindResponse)
	data = codec.AppendUints(data, a.generations.encode(), a.serial, flag(a.reply.Replayed), flag(a.reply.Rerouted))
	if data = codec.AppendBytes(data, string(wire.CodeOf(a.err))); a.err != nil {
		return append(data, a.err.Error()...)
	}
	return append(data, a.reply.Output...)
}

func decodeResponse(message []byte) (a response, err error) {
	d := codec.Decoder{Rest: message[1:]}
	a.generations, a.serial, a.reply.Replayed, a.reply.Rerouted = decodeGenerations(d.Uint()), d.Uint(), d.Uint() != 0, d.Uint() != 0
	if code := d.Bytes(); len(code) > 0 {
		a.err = &wire.Error{Code: wire.Code(code), Message: string(d.Rest)}
	} else {
		a.reply.Output = d.Rest
	}
	return a, d.Err
}
