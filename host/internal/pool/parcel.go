package pool

import (
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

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

func (p Parcel) record() *pb.Parcel {
	return &pb.Parcel{
		Lane: []byte(p.Lane), Seq: p.Seq, Callback: uint32(p.Callback), Id: []byte(p.ID), Key: []byte(p.Key),
		Input: p.Input, Trace: p.Trace, Subscription: []byte(p.Subscription), Gap: p.Gap, AskedNode: p.AskedNode,
	}
}

func parcelOf(r *pb.Parcel) Parcel {
	return Parcel{
		Lane: string(r.GetLane()), Seq: r.GetSeq(), Callback: knownCallback(uint64(r.GetCallback())),
		ID: string(r.GetId()), Key: string(r.GetKey()), Input: r.GetInput(), Trace: r.GetTrace(),
		Subscription: string(r.GetSubscription()), Gap: r.GetGap(), AskedNode: r.GetAskedNode(),
	}
}

func knownCallback(number uint64) abi.Callback {
	return abi.Callback(min(number, uint64(abi.NumCallbacks)-1))
}

// UnmarshalParcel reads the payload of a message for SourceBacklog or SourceSubscriber.
func UnmarshalParcel(payload []byte) (Parcel, error) {
	var record pb.Parcel
	err := proto.Unmarshal(payload, &record)
	return parcelOf(&record), err
}

// Append encodes the parcel as peer protocol 1 and data format 1 do, which lack its last three fields.
func (p Parcel) Append(dst []byte) []byte {
	dst = codec.AppendUints(dst, p.Seq, uint64(p.Callback))
	for _, text := range [...]string{p.Lane, p.ID, p.Key, p.Trace} {
		dst = codec.AppendBytes(dst, text)
	}
	return codec.AppendBytes(dst, p.Input)
}

// DecodeParcel reads what Append wrote.
func DecodeParcel(d *codec.Decoder) Parcel {
	return Parcel{
		Seq: d.Uint(), Callback: knownCallback(d.Uint()),
		Lane: string(d.Bytes()), ID: string(d.Bytes()), Key: string(d.Bytes()), Trace: string(d.Bytes()), Input: d.Bytes(),
	}
}

// Call gives the call that runs the parcel by itself, once, whatever its lane has taken.
func (p Parcel) Call() Call {
	return Call{Method: p.Callback.String(), Callback: p.Callback, ID: p.ID, Key: p.Key, Input: p.Input, Trace: p.Trace}
}

// Content gives a parcel's topic and body, as a dead letter shows them.
func (p Parcel) Content() (topic string, body []byte) {
	// The node has encoded the input itself.
	if p.Callback == abi.Timer {
		var due abi.DueTimer
		_ = abi.Unmarshal(p.Input, &due)
		return "timer " + due.Name, due.Payload
	}
	var message abi.Delivery
	_ = abi.Unmarshal(p.Input, &message)
	return message.Topic, message.Body
}

// cursor is a container's place in a lane, and how the next parcel has fared so far.
type cursor struct {
	seq   uint64
	tries wire.Tries
}

func readCursor(state store.Reader, id containerID, lane string) (cursor, error) {
	data, found, err := state.Get(id.key(partCursor) + lane)
	if !found {
		return cursor{}, err
	}
	d := codec.Decoder{Rest: data}
	c := cursor{seq: d.Uint(), tries: wire.Tries{Attempts: int(d.Uint())}}
	if len(d.Rest) > 0 { // data format 1 has no such field, and its nodes pass over it
		c.tries.Spent = time.Duration(d.Uint())
	}
	return c, d.Err
}

func (c cursor) write(p post, lane string) {
	p.changes.Put(p.id.key(partCursor)+lane, codec.AppendUints(nil, c.seq, uint64(c.tries.Attempts), uint64(c.tries.Spent)))
}
