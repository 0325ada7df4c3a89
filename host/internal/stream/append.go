package stream

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Append adds a message after the current heads, and returns once it is durable on this node.
// If key, an idempotency key, is that of a message which this node has had, it gives that one and true.
func (s *Service) Append(ctx context.Context, name, key string, body []byte) (*dag.Message, bool, error) {
	if len(body) > dag.MaxBody {
		s.Metrics.Refuse("stream", string(dag.ErrTooLarge))
		return nil, false, wire.Errorf(wire.TooLarge, "the body has %d bytes; the limit is %s",
			len(body), wire.Size(dag.MaxBody))
	}
	if err := wire.CheckStream(name); err != nil {
		return nil, false, err
	}
	m := &dag.Message{Stream: name, Sender: s.Node, Body: body}
	var receipt feed.Receipt
	if key != "" {
		digest := feed.Digest([]byte(key))
		receipt = newReceipt(name, digest, body)
		if s.upgraded() {
			m.KeyDigest = digest
		}
	}
	// A repeat is answered even when the disk has no room for a new message.
	first, err := findAppended(s.Writer.Store, receipt, body)
	if first != nil || err != nil {
		return first, first != nil, err
	}
	if err := s.Writer.Room(); err != nil {
		return nil, false, err
	}
	err = s.changeFor(ctx, apiUser, len(body), name, func(t *feed.Turn, st *stream) (err error) {
		first, err = findAppended(t.Reader, receipt, body)
		if first != nil || err != nil {
			return err
		}
		if err := s.addOwn(t, st, m); err != nil {
			return err
		}
		if key != "" && m.KeyDigest == "" { // under peer protocol 1 only this node knows the key
			stageReceipt(t, receipt, m)
		}
		return nil
	})
	if first != nil {
		return first, true, err
	}
	return m, false, err
}

// addOwn makes a message this node's next.
func (s *Service) addOwn(t *feed.Turn, st *stream, m *dag.Message) error {
	if !s.isCounted(st.record) {
		if err := s.checkShare(apiUser, 0); err != nil {
			return err
		}
	}
	m.Ref = dag.Ref{Author: strconv.FormatUint(s.Node, 10), Lamport: st.graph.Clock() + 1}
	m.Parents = st.graph.Heads(m.Author)
	if err := st.graph.Add(m.Seal()); err != nil {
		return wire.Errorf(wire.Conflict, "stream %s takes no message from this node: %v", st.name, err)
	}
	t.Then(func() { s.push(st.name, m) })
	return nil
}

// Heads gives the parents, and the Lamport time, for the next message of a container. They are durable on this node.
// The error is Unstorable if the stream will not take that message.
func (s *Service) Heads(ctx context.Context, name, author string) (heads []dag.Ref, lamport uint64, err error) {
	err = s.changeFor(ctx, userOf(author), 0, name, func(_ *feed.Turn, st *stream) error {
		heads, lamport = st.graph.Heads(author), st.graph.Clock()+1
		return s.checkCommitted(st, author)
	})
	return heads, lamport, err
}

// Insert adds sealed messages of one container, in order, and counts those that the stream then has. One that it
// had before is no error. The error is Unstorable if the next will never be taken.
func (s *Service) Insert(ctx context.Context, name string, messages []*dag.Message) (stored int, err error) {
	if err := s.Writer.Room(); err != nil {
		return 0, err
	}
	size := 0
	for _, m := range messages {
		size += len(m.Body)
	}
	err = s.changeFor(ctx, userOf(messages[0].Author), size, name, func(t *feed.Turn, st *stream) error {
		t.Then(func() { s.push(name, messages[:stored]...) })
		for _, m := range messages {
			if err := s.insert(t, st, m); err != nil {
				return err
			}
			stored++
		}
		return nil
	})
	if wire.CodeOf(err) == wire.OutcomeUnknown {
		return 0, err
	}
	return stored, err
}

func (s *Service) insert(t *feed.Turn, st *stream, m *dag.Message) error {
	if st.graph.State(m.Ref) == dag.Delivered {
		return nil
	}
	if err := s.checkHardLimit(st); err != nil {
		return s.lasting(err)
	}
	for _, parent := range m.Parents {
		if st.graph.State(parent) != dag.Delivered {
			return freedMeanwhile(st.name)
		}
	}
	// The time was chosen by a node of this cluster, perhaps with a Lamport floor that this one has yet to hear of.
	st.graph.Witness(m.Lamport - 1)
	err := st.graph.Add(m)
	if err != nil && !errors.Is(err, dag.ErrDuplicate) {
		return Unstorable{Reason: fmt.Sprintf("stream %s takes no such message: %v", st.name, err)}
	}
	s.deliver(t, st)
	return nil
}

func freedMeanwhile(name string) error {
	return wire.Errorf(wire.Unavailable, "stream %s was freed while a message was being appended to it", name)
}

func (s *Service) push(name string, messages ...*dag.Message) {
	if len(messages) == 0 || len(s.Peers()) == 0 {
		return
	}
	update := &pb.StreamUpdate{Name: name}
	for _, m := range messages {
		update.Messages = append(update.Messages, m.Encode())
	}
	s.broadcast(&pb.StreamPacket{Updates: []*pb.StreamUpdate{update}})
}
