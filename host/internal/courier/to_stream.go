package courier

import (
	"context"
	"errors"
	"slices"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/stream"
)

// plan is a stream shipment's memo. It fixes the parents and times of messages up to
// a Seq before any is appended, so that whichever node appends one makes the same
// content, which the stream takes once. With upTo 0 it names the last that was appended.
type plan struct {
	upTo, sender, lamport uint64
	parents               []dag.Ref
	// securedOn is, with upTo 0, on how many other nodes that message was secured. It is 0 if that is not known.
	securedOn int
}

func (p plan) encode() []byte {
	second := p.sender
	if p.upTo == 0 { // there is no sender then, and data format 1 has 0 in its place
		second = uint64(p.securedOn)
	}
	data := codec.AppendUints(nil, p.upTo, second, p.lamport)
	for _, parent := range p.parents {
		data = parent.Append(data)
	}
	return data
}

func decodePlan(memo []byte) (p plan, err error) {
	d := &codec.Decoder{Rest: memo}
	if len(memo) > 0 {
		p = plan{upTo: d.Uint(), sender: d.Uint(), lamport: d.Uint()}
	}
	if p.upTo == 0 {
		p.securedOn, p.sender = int(p.sender), 0
	}
	for len(d.Rest) > 0 {
		p.parents = append(p.parents, dag.DecodeRef(d))
	}
	return p, d.Err
}

// toStream counts on most nodes holding the parents before the plan commits, and
// the messages before they leave the outbox. So losing a node strands neither.
func (s *Service) toStream(ctx context.Context, shipment *pool.Shipment) (int, error) {
	name, others := shipment.To.Name, len(s.Control.Voters())/2
	p, err := decodePlan(shipment.Memo)
	if err != nil {
		return 0, err
	}
	// They may have been appended on another node, or so long ago that the stream has been freed. If the cluster has
	// shrunk since, some of the nodes that had them are gone.
	if err := s.Streams.Fetch(ctx, name, p.parents, min(p.securedOn, others)); err != nil {
		return 0, undeliverable(err)
	}
	// A plan that ends before the shipment is done with, or its messages were parked.
	if p.upTo < shipment.Messages[0].Seq {
		p, err = s.commitPlan(ctx, shipment, p.parents, others)
		if err != nil {
			return 0, undeliverable(err)
		}
	}
	messages := p.seal(shipment)
	stored, refusal := s.Streams.Insert(ctx, name, messages)
	if stored == 0 {
		return 0, undeliverable(refusal)
	}
	last := []dag.Ref{messages[stored-1].Ref}
	if err := s.Streams.Secure(ctx, name, last, others); err != nil {
		return 0, err
	}
	shipment.Memo = plan{parents: last, securedOn: others}.encode()
	if stored < len(messages) {
		// The rest may be on other nodes already, so they must be made the same way again.
		shipment.Memo = plan{upTo: p.upTo, sender: p.sender, lamport: last[0].Lamport + 1, parents: last}.encode()
	}
	return stored, undeliverable(refusal)
}

// commitPlan plans all of a shipment's messages, to follow the stream's heads. secured are messages
// that are on enough nodes already, and that those must come after.
func (s *Service) commitPlan(ctx context.Context, shipment *pool.Shipment, secured []dag.Ref, others int) (plan, error) {
	heads, lamport, err := s.Streams.Heads(ctx, shipment.To.Name, author(shipment))
	if err != nil {
		return plan{}, err
	}
	for _, earlier := range secured {
		lamport = max(lamport, earlier.Lamport+1)
	}
	unsecured := slices.DeleteFunc(slices.Clone(heads), func(head dag.Ref) bool { return slices.Contains(secured, head) })
	if err := s.Streams.Secure(ctx, shipment.To.Name, unsecured, others); err != nil {
		return plan{}, err
	}
	p := plan{upTo: shipment.Messages[len(shipment.Messages)-1].Seq, sender: s.Router.Node, lamport: lamport, parents: heads}
	shipment.Memo = p.encode()
	if err := shipment.Save(ctx); err != nil {
		return plan{}, pool.ErrMoved // the next shipment shows which memo stands
	}
	return p, nil
}

// seal makes those of a shipment's messages that the plan covers.
func (p plan) seal(shipment *pool.Shipment) (messages []*dag.Message) {
	parents, lamport := p.parents, p.lamport
	for _, posted := range shipment.Messages {
		if posted.Seq > p.upTo {
			break
		}
		m := &dag.Message{
			Ref:    dag.Ref{Author: author(shipment), Lamport: lamport},
			Stream: shipment.To.Name, Sender: p.sender, Origin: origin(shipment), Parents: parents, Body: posted.Payload,
		}
		messages = append(messages, m.Seal())
		parents, lamport = []dag.Ref{m.Ref}, lamport+1
	}
	return messages
}

// undeliverable has a message parked if its stream will never take it.
func undeliverable(err error) error {
	if refusal, final := errors.AsType[stream.Unstorable](err); final {
		return pool.Undeliverable{Reason: refusal.Reason}
	}
	return err
}
