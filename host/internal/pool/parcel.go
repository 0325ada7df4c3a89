package pool

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// maxAttempts is how often a message or a timer may fail before it is a dead letter.
	maxAttempts = 6
	// slice is how long one turn goes on running messages or timers while calls may be waiting.
	slice = 20 * time.Millisecond
)

// Backoff gives the pause after some failures in a row: 0.1 s, doubling up to 5 s.
func Backoff(failures int) time.Duration {
	return min(50*time.Millisecond<<min(failures, 7), 5*time.Second)
}

// Parcel is the input of a callback, on its way to a container. The container keeps
// the last Seq that it took from each Lane, so a lane's parcels must come in order,
// and may come any number of times.
type Parcel struct {
	Lane     string
	Seq      uint64
	Callback abi.Callback
	ID, Key  string
	Input    []byte
	Trace    string

	// Subscription is "topic NAME" or "stream NAME" for a parcel that a pool has subscribed to.
	Subscription string
	// Gap, if it is not 0, says that the parcel has no input, and stands for that many messages up to Seq that were dropped.
	Gap uint64
	// AskedNode, if it is not 0, has the bus request with this ID in its inbox. The callback's output is the reply.
	AskedNode uint64
}

// Append encodes the parcel.
func (p Parcel) Append(dst []byte) []byte {
	dst = codec.AppendUints(dst, p.Seq, uint64(p.Callback))
	for _, text := range [...]string{p.Lane, p.ID, p.Key, p.Trace} {
		dst = codec.AppendBytes(dst, text)
	}
	return codec.AppendBytes(dst, p.Input)
}

// DecodeParcel reads what Append wrote.
func DecodeParcel(d *codec.Decoder) Parcel {
	return Parcel{Seq: d.Uint(), Callback: abi.Callback(min(d.Uint(), uint64(abi.NumCallbacks)-1)), Lane: string(d.Bytes()), ID: string(d.Bytes()), Key: string(d.Bytes()), Trace: string(d.Bytes()), Input: d.Bytes()}
}

// Call gives the call that runs the parcel by itself, once, whatever its lane has taken.
func (p Parcel) Call() Call {
	return Call{Method: p.Callback.String(), Callback: p.Callback, ID: p.ID, Key: p.Key, Input: p.Input, Trace: p.Trace}
}

// Taken is the reply to a call with Parcels: an output for each that is dealt with,
// and whether the next one failed.
type Taken struct {
	Outputs [][]byte
	Failed  bool
}

// DecodeTaken reads such a reply.
func DecodeTaken(reply []byte) (t Taken, err error) {
	d := codec.Decoder{Rest: reply}
	for t.Failed = d.Uint() != 0; len(d.Rest) > 0; {
		t.Outputs = append(t.Outputs, d.Bytes())
	}
	return t, d.Err
}

// cursor is a container's place in a lane. attempts counts the failures of the next parcel.
type cursor struct{ seq, attempts uint64 }

func readCursor(state store.Reader, id containerID, lane string) (cursor, error) {
	data, found, err := state.Get(id.key(partCursor) + lane)
	if !found {
		return cursor{}, err
	}
	d := codec.Decoder{Rest: data}
	c := cursor{d.Uint(), d.Uint()}
	return c, d.Err
}

// Cursor gives the last Seq that a container has taken from a lane, by this node's copy of it. That may be behind,
// and is 0 on a node that has no copy.
func (p *Pool) Cursor(number int, lane string) uint64 {
	c := p.container(number)
	at, _ := readCursor(c.group, c.id, lane) // after a failure the container itself decides
	return at.seq
}

// takeParcels runs each as a transaction of its own, up to the first that fails.
func (c *container) takeParcels(ctx context.Context, input []byte) (Reply, error) {
	reply := []byte{0}
	for d, began := (&codec.Decoder{Rest: input}), time.Now(); len(d.Rest) > 0 && len(reply) < abi.MaxMessageSize; {
		parcel := DecodeParcel(d)
		output, taken, err := c.takeParcel(ctx, parcel)
		if err = cmp.Or(d.Err, err); err != nil {
			return Reply{}, err // its sender sends them all again
		} else if !taken {
			reply[0] = 1
			break
		}
		if reply = codec.AppendBytes(reply, output); time.Since(began) > slice {
			break
		}
	}
	return Reply{Output: reply}, nil
}

func (c *container) takeParcel(ctx context.Context, parcel Parcel) (output []byte, taken bool, err error) {
	at, err := readCursor(c.ledger.reader(), c.id, parcel.Lane)
	if err != nil || parcel.Seq <= at.seq {
		return nil, true, err
	}
	if err := c.revive(ctx); err != nil {
		return nil, false, err
	}
	changes := &store.Batch{}
	output, failure, err := c.attempt(parcel, changes)
	if err != nil {
		return nil, false, err
	}
	at.attempts++
	if failure != nil && at.attempts >= maxAttempts {
		if err := c.giveUp(parcel, failure, changes); err != nil {
			return nil, false, err
		}
		failure = nil
	}
	if failure == nil {
		at = cursor{seq: parcel.Seq}
	}
	changes.Put(c.id.key(partCursor)+parcel.Lane, codec.AppendUints(nil, at.seq, at.attempts))
	return output, failure == nil, c.commit(changes).err
}

// revive readies the container for another callback in the same turn.
func (c *container) revive(ctx context.Context) error {
	if c.guest != nil && c.guest.broken {
		c.evict()
	}
	if err := cmp.Or(c.group.Writable(), c.ledger.awaitRoom(ctx)); err != nil {
		return err
	}
	return c.prepare(ctx)
}

// attempt runs a parcel on top of changes, and adds its writes to them if it succeeds.
// A failure is the plugin's, and an error says nothing about the parcel.
func (c *container) attempt(parcel Parcel, changes *store.Batch) (output []byte, failure, err error) {
	result, failure := c.guest.invoke(parcel.Callback, parcel.Call(), store.Overlay{Changes: changes, Base: c.ledger.reader()})
	switch {
	case wire.CodeOf(failure) == wire.Internal:
		return nil, nil, failure
	case failure == nil && !result.handled:
		failure = c.noCallback(parcel.Callback)
	case result.changes != nil:
		for change := range result.changes.All() {
			changes.Add(change)
		}
	}
	if failure != nil {
		c.pool.output.log(c.number, abi.LevelWarn, parcel.Callback.String()+" "+parcel.ID+" failed: "+failure.Error())
	}
	return result.output, failure, nil
}

func (c *container) noCallback(callback abi.Callback) error {
	return wire.Errorf(wire.NotFound, "pool %s has no %s callback", c.pool.name, callback)
}

// giveUp posts a dead letter: the parcel, and then the reason. It is let in even if
// the outbox is full, which would otherwise stop the inbox too.
func (c *container) giveUp(parcel Parcel, failure error, changes *store.Batch) error {
	return newPost(c.id, c.ledger.reader(), changes).send(Destination{Source: sourceDead}, "", append(parcel.Append(nil), failure.Error()...), math.MaxUint32)
}
