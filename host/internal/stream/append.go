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
func (s *Service) Append(ctx context.Context, name string, body []byte) (m *dag.Message, err error) {
	if len(body) > dag.MaxBody {
		s.Metrics.Refuse("stream", string(dag.ErrTooLarge))
		return nil, wire.Errorf(wire.TooLarge, "the body has %d bytes; the limit is %s", len(body), wire.Size(dag.MaxBody))
	}
	if err := wire.CheckStream(name); err != nil {
		return nil, err
	}
	if err := s.Writer.Room(); err != nil {
		return nil, err
	}
	author := strconv.FormatUint(s.Node, 10)
	err = s.changeFor(ctx, apiUser, len(body), name, func(t *feed.Turn, st *stream) error {
		if !s.isCounted(st.record) {
			if err := s.checkShare(apiUser, 0); err != nil {
				return err
			}
		}
		m = &dag.Message{
			Ref:    dag.Ref{Author: author, Lamport: st.graph.Clock() + 1},
			Stream: name, Sender: s.Node, Parents: st.graph.Heads(author), Body: body,
		}
		if err := st.graph.Add(m.Seal()); err != nil {
			return wire.Errorf(wire.Conflict, "stream %s takes no message from this node: %v", name, err)
		}
		t.Then(func() { s.push(name, m) })
		return nil
	})
	return m, err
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
