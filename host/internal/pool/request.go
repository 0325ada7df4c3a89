package pool

import (
	"context"
	"errors"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The host's own requests to a container travel as calls marked Parcels. Under peer protocol 2 their method is
// requestMethod, and they carry a pb.ContainerRequest. Protocol 1 has only deliveries, under the method "message".
const requestMethod = "request"

// requestSize is where parcels are left for another request.
const requestSize = 1 << 20

// Sender takes a call to one container, wherever that is, and gives the reply's output.
type Sender func(Call) ([]byte, error)

func (send Sender) request(request *pb.ContainerRequest) (*pb.ContainerReply, error) {
	output, err := send(Call{Method: requestMethod, Parcels: true, Input: marshal(request)})
	if err != nil {
		return nil, err
	}
	reply := &pb.ContainerReply{}
	return reply, proto.Unmarshal(output, reply)
}

// Deliver runs the first parcels' callbacks, and gives the output of each that the container has dealt with. It leaves
// the rest once it has had a lane's workTime. The container decides when one has failed too often, so any error means:
// try again.
func (send Sender) Deliver(parcels []Parcel) ([][]byte, error) {
	began, first := time.Now(), true
	outputs, err := inRequests(parcels, func(some []Parcel) ([][]byte, error) {
		if !first && time.Since(began) > workTime {
			return nil, errOutOfTime
		}
		first = false
		return send.deliver(some)
	})
	if errors.Is(err, errOutOfTime) {
		return outputs, nil
	}
	return outputs, err
}

var errOutOfTime = errors.New("the lane has had its time")

// Enqueue stores parcels in the container's backlog. It gives an empty output for each of the first that were taken,
// and an error unless all were.
func (send Sender) Enqueue(parcels []Parcel) ([][]byte, error) {
	return inRequests(parcels, func(some []Parcel) ([][]byte, error) {
		taken, err := send.EnqueueEach(some)
		if err != nil {
			return nil, err
		}
		if count := slices.Index(taken, false); count >= 0 {
			return make([][]byte, count), wire.Errorf(wire.Overloaded, "the receiver's backlog is full")
		}
		return make([][]byte, len(some)), nil
	})
}

// EnqueueEach offers the container's backlog parcels of any subscriptions, in one request, and tells of each whether it
// was taken. Of one subscription the backlog takes the first, as far as it has room.
func (send Sender) EnqueueEach(parcels []Parcel) (taken []bool, err error) {
	reply, err := send.request(parcelRequest(pb.ContainerRequest_ENQUEUE, parcels))
	taken = make([]bool, len(parcels))
	if err == nil {
		copy(taken, reply.GetTaken())
	}
	return taken, err
}

// inRequests passes parcels on in as many requests as it takes.
func inRequests(parcels []Parcel, request func([]Parcel) ([][]byte, error)) (outputs [][]byte, err error) {
	for len(outputs) < len(parcels) && err == nil {
		rest, count := parcels[len(outputs):], 0
		for size := 0; count < len(rest) && size < requestSize; count++ {
			size += len(rest[count].Input)
		}
		var more [][]byte
		more, err = request(rest[:count])
		outputs = append(outputs, more[:min(len(more), count)]...)
	}
	return outputs, err
}

func parcelRequest(kind pb.ContainerRequest_Kind, parcels []Parcel) *pb.ContainerRequest {
	request := &pb.ContainerRequest{Kind: kind}
	for _, parcel := range parcels {
		request.Parcels = append(request.Parcels, parcel.record())
	}
	return request
}

func (send Sender) deliver(parcels []Parcel) (outputs [][]byte, err error) {
	reply, err := send.request(parcelRequest(pb.ContainerRequest_DELIVER, parcels))
	if err != nil {
		return nil, err
	}
	for _, outcome := range reply.GetOutcomes() {
		outputs = append(outputs, outcome.GetOutput())
	}
	if failure := reply.GetFailure(); failure != nil {
		return outputs, Failed{Reason: string(failure.GetOutput()), Pause: time.Duration(reply.GetPause()), Attempted: reply.GetAttempted()}
	}
	return outputs, nil
}

// DeliverByProtocol1 is Deliver for a container whose node may run that protocol. It has no limit of time, and learns
// nothing of a failure.
func (send Sender) DeliverByProtocol1(parcels []Parcel) ([][]byte, error) {
	return inRequests(parcels, func(some []Parcel) (outputs [][]byte, err error) {
		call := Call{Method: abi.Message.String(), Parcels: true}
		for _, parcel := range some {
			call.Input = parcel.Append(call.Input)
		}
		reply, err := send(call)
		if err != nil {
			return nil, err
		}
		d := codec.Decoder{Rest: reply}
		failed := d.Uint() != 0
		for len(d.Rest) > 0 {
			outputs = append(outputs, d.Bytes())
		}
		if d.Err != nil {
			return nil, d.Err
		}
		if failed {
			return outputs, wire.Errorf(wire.PluginError, "the message callback failed")
		}
		return outputs, nil
	})
}

// Settle retries or discards letters that one container keeps, in order. It tells done of each: with nil, or with
// why it is still parked.
func (send Sender) Settle(letters []Letter, retry bool, done func(Letter, error)) {
	request := &pb.ContainerRequest{Kind: pb.ContainerRequest_DISCARD_LETTERS, InBacklog: letters[0].InBacklog}
	if retry {
		request.Kind = pb.ContainerRequest_RETRY_LETTERS
	}
	for _, letter := range letters {
		request.Names = append(request.Names, letter.Name)
	}
	for len(letters) > 0 {
		reply, err := send.request(request)
		if err != nil {
			for _, letter := range letters {
				done(letter, err)
			}
			return
		}
		for _, outcome := range reply.GetOutcomes() {
			var failure error
			if outcome.GetCode() != "" {
				failure = &wire.Error{Code: wire.Code(outcome.GetCode()), Message: string(outcome.GetOutput())}
			}
			done(letters[0], failure)
			letters, request.Names = letters[1:], request.Names[1:]
		}
	}
}

// Adopt makes a letter that a node has kept part of the container's state.
func (send Sender) Adopt(letter wire.DeadLetter, parcel Parcel) error {
	record := &pb.DeadLetter{Name: letter.Name, Id: []byte(letter.ID), Reason: []byte(letter.Reason), Time: letter.Time.UnixNano()}
	_, err := send.request(&pb.ContainerRequest{Kind: pb.ContainerRequest_ADOPT_LETTER, Letter: record, Parcels: []*pb.Parcel{parcel.record()}})
	return err
}

// StoredBytes gives those of all the pool's containers on the node of this one.
func (send Sender) StoredBytes() (int64, error) {
	reply, err := send.request(&pb.ContainerRequest{Kind: pb.ContainerRequest_STORED_BYTES})
	return reply.GetStoredBytes(), err
}

// serveRequest is the owner's end of a Sender.
func (p *Pool) serveRequest(ctx context.Context, c *container, call Call) (Reply, error) {
	if call.Method != requestMethod {
		return c.serve(ctx, call, func() ([]byte, error) { return c.deliverByProtocol1(ctx, call.Input) })
	}
	var request pb.ContainerRequest
	if err := proto.Unmarshal(call.Input, &request); err != nil {
		return Reply{}, err
	}
	if request.GetKind() == pb.ContainerRequest_STORED_BYTES {
		return Reply{Output: marshal(&pb.ContainerReply{StoredBytes: p.storedHere()})}, nil
	}
	if p.runtime.runsProtocol1() { // this node has yet to apply the switch
		return Reply{}, wire.Errorf(wire.Unavailable, "node %d has not yet switched to peer protocol 2", p.runtime.config.Node)
	}
	if request.GetKind() == pb.ContainerRequest_ENQUEUE || request.GetInBacklog() {
		c = p.backlog(c.number)
	}
	return c.serve(ctx, call, func() ([]byte, error) {
		reply, err := c.answer(ctx, &request)
		return marshal(reply), err
	})
}

// serve does work in the container's turn, and gives its output once all that it wrote or read is durable.
func (c *container) serve(ctx context.Context, call Call, work func() ([]byte, error)) (Reply, error) {
	return c.run(ctx, call, func() (Reply, write, error) {
		output, err := work()
		return Reply{Output: output}, write{}, err
	})
}

func (c *container) answer(ctx context.Context, request *pb.ContainerRequest) (*pb.ContainerReply, error) {
	reply := &pb.ContainerReply{}
	var parcels []Parcel
	for _, record := range request.GetParcels() {
		parcels = append(parcels, parcelOf(record))
	}
	switch kind := request.GetKind(); {
	case kind == pb.ContainerRequest_DELIVER && !c.id.isBacklog():
		outputs, failed, err := c.takeParcels(ctx, parcels)
		for _, output := range outputs {
			reply.Outcomes = append(reply.Outcomes, &pb.Outcome{Output: output})
		}
		if failed != nil {
			reply.Failure, reply.Pause = &pb.Outcome{Output: []byte(failed.Reason)}, int64(failed.Pause)
			reply.Attempted = failed.Attempted
		}
		return reply, err
	case kind == pb.ContainerRequest_ENQUEUE:
		taken, err := c.enqueue(ctx, parcels)
		return &pb.ContainerReply{Taken: taken}, err
	case kind == pb.ContainerRequest_RETRY_LETTERS || kind == pb.ContainerRequest_DISCARD_LETTERS:
		failures, err := c.settleLetters(ctx, request.GetNames(), kind == pb.ContainerRequest_RETRY_LETTERS)
		for _, failure := range failures {
			outcome := &pb.Outcome{Code: string(wire.CodeOf(failure))}
			if failure != nil {
				outcome.Output = []byte(failure.Error())
			}
			reply.Outcomes = append(reply.Outcomes, outcome)
		}
		return reply, err
	case kind == pb.ContainerRequest_ADOPT_LETTER && len(parcels) == 1 && request.GetLetter() != nil:
		return reply, c.adoptLetter(ctx, request.GetLetter(), parcels[0])
	}
	return reply, wire.Errorf(wire.Invalid, "node %d does not know that request to a container", c.pool.runtime.config.Node)
}

// deliverByProtocol1 replies with whether a parcel has failed, and then the outputs of those before it.
func (c *container) deliverByProtocol1(ctx context.Context, input []byte) ([]byte, error) {
	var parcels []Parcel
	d := &codec.Decoder{Rest: input}
	for len(d.Rest) > 0 {
		parcels = append(parcels, DecodeParcel(d))
	}
	if d.Err != nil {
		return nil, d.Err
	}
	outputs, failed, err := c.takeParcels(ctx, parcels)
	reply := []byte{0}
	if failed != nil {
		reply[0] = 1
	}
	for _, output := range outputs {
		reply = codec.AppendBytes(reply, output)
	}
	return reply, err
}
