// Package stream keeps named causal streams on every node, with no quorum. An
// append is durable here, is pushed to the others, and whatever they miss they ask for.
package stream

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// MaxStreams bounds the streams that a node starts. It takes twice as many from
	// others, so that two sides of a partition still converge.
	MaxStreams = 1000
	// maxHeld bounds the orphans of all streams together.
	maxHeld = 64 << 20
	// orphanPatience is how long orphans wait with nothing delivered before they are
	// dropped. If they are genuine, they are fetched again with their parents.
	orphanPatience = 30 * time.Second
)

// Config is what a Service stands on.
type Config struct {
	Node   uint64
	Writer *feed.Writer
	// Peers lists the other nodes, and Send passes a message to one's Receive, or loses it.
	Peers     func() []uint64
	Send      func(to uint64, message []byte) error
	Retention feed.Retention
	Metrics   *metrics.Set
	Logger    *slog.Logger
}

// Directory is the streams at one moment.
type Directory struct {
	Streams map[string]*Stream
	// Grown closes when there is another.
	Grown chan struct{}
}

// Service is the streams of one node.
type Service struct {
	Config
	directory atomic.Pointer[Directory]
	held      int // the Writer's own
	orphaned  chan struct{}

	stop  context.CancelFunc
	tasks sync.WaitGroup
}

// Open loads the streams, and starts keeping them in step with the other nodes'.
func Open(config Config) (s *Service, err error) {
	s = &Service{Config: config, orphaned: make(chan struct{}, 1)}
	streams := map[string]*Stream{}
	scanErr := store.Prefixed{Prefix: keyName, Base: s.Writer.Store}.Scan("", "", func(item store.Item) bool {
		streams[item.Key], err = open(s.Writer.Store, item.Key)
		return err == nil
	})
	if err := cmp.Or(scanErr, err); err != nil {
		return nil, err
	}
	s.directory.Store(&Directory{streams, make(chan struct{})})
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.tasks.Go(func() { s.gossip(ctx) })
	s.tasks.Go(func() { s.repair(ctx) })
	return s, nil
}

// Close ends the Service's work.
func (s *Service) Close() {
	s.stop()
	s.tasks.Wait()
}

// Directory gives the streams that this node has.
func (s *Service) Directory() *Directory { return s.directory.Load() }

// List describes the streams, by name.
func (s *Service) List() []wire.Stream {
	streams, list := s.Directory().Streams, []wire.Stream{}
	for _, name := range slices.Sorted(maps.Keys(streams)) {
		tip := streams[name].Tip()
		list = append(list, wire.Stream{Name: name, Messages: tip.Last - tip.Trimmed, Size: tip.Size})
	}
	return list
}

// ensure runs on the Writer.
func (s *Service) ensure(t *feed.Turn, name string, limit int) (*Stream, error) {
	old := s.Directory()
	if stream := old.Streams[name]; stream != nil {
		return stream, nil
	}
	if len(old.Streams) >= limit {
		return nil, wire.Errorf(wire.TooLarge, "there are %d streams, which is the limit", len(old.Streams))
	}
	stream, err := open(s.Writer.Store, name)
	if err = cmp.Or(wire.CheckStream(name), err); err != nil {
		return nil, err
	}
	t.Put(keyName+name, nil)
	next := &Directory{maps.Clone(old.Streams), make(chan struct{})}
	next.Streams[name] = stream
	s.directory.Store(next)
	close(old.Grown)
	return stream, nil
}

// change runs apply on a stream, and delivers what that makes ready.
func (s *Service) change(name string, limit int, apply func(*feed.Turn, *Stream) error) error {
	return s.Writer.Do(func(t *feed.Turn) error {
		stream, err := s.ensure(t, name, limit)
		if err != nil {
			return err
		}
		before := stream.graph.HeldSize()
		err = apply(t, stream)
		s.Metrics.Count("stream", "delivered", stream.deliver(t))
		if s.held += stream.graph.HeldSize() - before; s.held > maxHeld {
			s.dropOrphans(stream)
		}
		if stream.graph.Orphans() > 0 {
			select {
			case s.orphaned <- struct{}{}:
			default:
			}
		}
		return err
	})
}

func (s *Service) dropOrphans(stream *Stream) {
	s.Metrics.Count("stream", "orphan_dropped", stream.graph.Orphans())
	s.held -= stream.graph.HeldSize()
	stream.graph.DropOrphans()
	stream.waiting = time.Time{}
}

// Append adds a message after the current heads, and returns once it is durable on this node.
func (s *Service) Append(name string, body []byte) (m *dag.Message, err error) {
	if len(body) > dag.MaxBody {
		s.Metrics.Refuse("stream", string(dag.ErrTooLarge))
		return nil, wire.Errorf(wire.TooLarge, "the body has %d bytes; the limit is %s", len(body), wire.Size(dag.MaxBody))
	}
	if err := s.Writer.Room(); err != nil {
		return nil, err
	}
	author := strconv.FormatUint(s.Node, 10)
	err = s.change(name, MaxStreams, func(t *feed.Turn, stream *Stream) error {
		m = &dag.Message{Ref: dag.Ref{Author: author, Lamport: stream.graph.Clock() + 1}, Stream: name, Sender: s.Node, Parents: stream.graph.Heads(author), Body: body}
		if err := stream.graph.Add(m.Seal()); err != nil {
			return wire.Errorf(wire.Conflict, "stream %s takes no message from this node: %v", name, err)
		}
		t.Then(func() { s.push(name, m) })
		return nil
	})
	return m, err
}

// Heads gives the parents, and the Lamport time, for the next message of an author that is no node.
func (s *Service) Heads(name, author string) (heads []dag.Ref, lamport uint64, err error) {
	err = s.change(name, MaxStreams, func(_ *feed.Turn, stream *Stream) error {
		heads, lamport = stream.graph.Heads(author), stream.graph.Clock()+1
		return nil
	})
	return heads, lamport, err
}

// Insert adds messages that are already sealed. One that is there is no error.
func (s *Service) Insert(name string, messages []*dag.Message) error {
	if err := s.Writer.Room(); err != nil {
		return err
	}
	return s.change(name, 2*MaxStreams, func(t *feed.Turn, stream *Stream) error {
		for _, m := range messages {
			if err := stream.graph.Add(m); err != nil && !errors.Is(err, dag.ErrDuplicate) {
				return err
			}
			s.Metrics.Count("stream", "delivered", stream.deliver(t))
		}
		t.Then(func() { s.push(name, messages...) })
		return nil
	})
}

// Secure waits until messages are delivered and durable on this node and on enough others.
func (s *Service) Secure(ctx context.Context, name string, refs []dag.Ref, others int) error {
	stream := s.Directory().Streams[name]
	for again := time.After(0); ; {
		stream.mu.Lock()
		holders, here, heard := 0, stream.have.covers(refs), stream.heard
		for _, v := range stream.peers {
			if v.covers(refs) {
				holders++
			}
		}
		stream.mu.Unlock()
		if here && (holders >= others || len(refs) == 0) {
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-heard:
		case <-again:
			s.broadcast(appendDigest([]byte{kindDigests}, name, askAlways))
			again = time.After(repairPause)
		}
	}
}
