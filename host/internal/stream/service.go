// Package stream keeps named causal streams on every node, with no quorum. An append is durable here, is pushed to
// the others, and whatever they miss they ask for.
//
// A stream is in memory only while it is used. Indexes in the store say which streams need trimming or freeing, and
// nodes compare digests of buckets of streams. So an idle stream costs disk space and nothing else.
//
// A stream has messages and is listed, or is empty. An empty one keeps each author's last Lamport time, by which
// nodes know that its deleted or expired messages are not missing. A retention later it is freed.
package stream

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/store"
)

// Config is what a Service stands on.
type Config struct {
	Node   uint64
	Writer *feed.Writer
	// Peers lists the other nodes, and Send passes a message to one's Receive, or loses it.
	Peers func() []uint64
	Send  func(to uint64, message []byte) error
	// Protocol gives the version of the peer protocol that the cluster runs.
	Protocol  func() int
	Retention feed.Retention
	// Capacity is the number of streams with messages that is divided among the users that make them.
	Capacity int64
	Metrics  *metrics.Set
	Logger   *slog.Logger
}

// Subscriptions is what the streams need to know of the pools that subscribe to them. Its methods must not block.
type Subscriptions interface {
	// OfStream gives a stream's subscribers whose cursors this node holds, with the authors as their lanes, and the
	// IDs of the others.
	OfStream(name string) (here feed.Subscribers, elsewhere []string)
	// StreamGrew is told that a stream has new messages or gaps.
	StreamGrew(name string)
}

// Service is the streams of one node.
type Service struct {
	Config
	cache         *cache
	totals        totals
	digests       digestTree
	trims, frees  schedule
	watchers      watchers
	orphans       orphans
	inbound       inbound
	inquiries     inquiries
	doubts        chan doubt
	subscriptions atomic.Pointer[Subscriptions]

	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup
}

// Open starts keeping the streams in step with the other nodes'. It loads none of them.
func Open(config Config) (*Service, error) {
	s := &Service{
		Config: config, cache: newCache(config.Writer.Store),
		trims: schedule{prefix: keyTrim}, frees: schedule{prefix: keyFree},
		orphans: newOrphans(), inbound: newInbound(), doubts: make(chan doubt, maxDoubts),
	}
	if err := s.load(s.Writer.Store); err != nil {
		return nil, err
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.every(gossipPause, "compare streams with a peer", s.gossiper())
	s.every(trimPause, "trim the streams", s.trimDue)
	s.every(freePause, "free empty streams", s.freeDue)
	s.tasks.Go(s.repair)
	s.tasks.Go(s.resolveDoubts)
	return s, nil
}

func (s *Service) load(db store.Reader) error {
	if err := s.digests.load(db); err != nil {
		return fmt.Errorf("read the digests of the streams: %w", err)
	}
	found, err := s.totals.load(db)
	if err != nil || found {
		return err
	}
	if err := s.migrate(); err != nil {
		return fmt.Errorf("convert the streams of data format 1: %w", err)
	}
	return nil
}

// SetSubscriptions must be called once. Until then nothing is trimmed, since nobody could be told of a loss.
func (s *Service) SetSubscriptions(subscriptions Subscriptions) {
	s.subscriptions.Store(&subscriptions)
}

// announce wakes a stream's live readers and subscribers.
func (s *Service) announce(name string) {
	s.watchers.wake(name)
	if subscriptions := s.subscriptions.Load(); subscriptions != nil {
		(*subscriptions).StreamGrew(name)
	}
}

// Close ends the Service's work.
func (s *Service) Close() {
	s.inbound.mu.Lock() // under which Receive starts tasks
	s.stop()
	s.inbound.mu.Unlock()
	s.tasks.Wait()
}

// upgraded reports whether the cluster runs peer protocol 2 or later.
func (s *Service) upgraded() bool { return s.totals.noteProtocol(s.Protocol()) }

// every does some work after each pause, until the Service closes.
func (s *Service) every(pause time.Duration, what string, work func() error) {
	s.tasks.Go(func() {
		failing := false
		for sleep(s.ctx, pause) == nil {
			err := work()
			if err != nil && !failing && !errors.Is(err, feed.ErrStopped) && s.ctx.Err() == nil {
				s.Logger.Warn("can't "+what, "error", err)
			}
			failing = err != nil
		}
	})
}

func sleep(ctx context.Context, pause time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(pause):
		return nil
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
