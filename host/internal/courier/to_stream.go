package courier

import (
	"cmp"
	"context"
	"slices"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/pool"
)

// plan is a stream shipment's memo. It fixes the parents and times of messages up to
// a Seq before any is appended, so that whichever node appends one makes the same
// content, which the stream takes once. With upTo 0 it names the last that was appended.
type plan struct {
	upTo, sender, lamport uint64
	parents               []dag.Ref
}

func (p plan) encode() []byte {
	data := codec.AppendUints(nil, p.upTo, p.sender, p.lamport)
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
	heads, lamport, headsErr := s.Streams.Heads(name, author(shipment))
	if err = cmp.Or(err, headsErr); err != nil {
		return 0, err
	}
	if p.upTo == 0 {
		if len(p.parents) > 0 && !slices.Contains(heads, p.parents[0]) {
			heads, lamport = append(heads, p.parents[0]), max(lamport, p.parents[0].Lamport+1)
		}
		p = plan{shipment.Messages[len(shipment.Messages)-1].Seq, s.Router.Node, lamport, heads}
		if err := s.Streams.Secure(ctx, name, heads, others); err != nil {
			return 0, err
		}
		if shipment.Memo = p.encode(); shipment.Save(ctx) != nil {
			return 0, pool.ErrMoved // the next shipment shows which memo stands
		}
	}
	var messages []*dag.Message
	for _, posted := range shipment.Messages {
		if posted.Seq <= p.upTo {
			m := &dag.Message{Ref: dag.Ref{Author: author(shipment), Lamport: p.lamport}, Stream: name, Sender: p.sender, Origin: origin(shipment), Parents: p.parents, Body: posted.Payload}
			messages, p.parents, p.lamport = append(messages, m.Seal()), []dag.Ref{m.Ref}, p.lamport+1
		}
	}
	if err := s.Streams.Insert(name, messages); err != nil {
		return 0, err
	}
	if err := s.Streams.Secure(ctx, name, p.parents, others); err != nil {
		return 0, err
	}
	shipment.Memo = plan{parents: p.parents}.encode()
	return len(messages), nil
}
