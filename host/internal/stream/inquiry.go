package stream

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/pb"
)

// inquiryTimeout is how long an inquiry waits for peers that are connected and do not answer.
const inquiryTimeout = 2 * time.Second

// answers has the states that peers have reported, by stream and then by node.
type answers map[string]map[uint64]*pb.StreamState

// have gives the most that any peer has of each author.
func (a answers) have(name string) vector {
	most := vector{}
	for _, state := range a[name] {
		most.merge(state.Have)
	}
	return most
}

// countFresh counts the states that are known to be from after the inquiry began. Those of peer protocol 1 are not.
func (a answers) countFresh(name string) (count int) {
	for _, state := range a[name] {
		if state.Inquiry != 0 {
			count++
		}
	}
	return count
}

// areFrom reports whether some peers have all reported on all of some streams.
func (a answers) areFrom(peers []uint64, names []string) bool {
	for _, name := range names {
		for _, peer := range peers {
			if a[name][peer] == nil {
				return false
			}
		}
	}
	return true
}

// inquiry is a question to all peers about some streams, while it waits for their answers.
type inquiry struct {
	question *pb.StreamInquiry
	heard    answers // guarded by inquiries.mu
	wake     chan struct{}
}

// inquiries finds those that wait by the names of their streams, since answers of peer protocol 1 have no id.
type inquiries struct {
	mu     sync.Mutex
	byName map[string][]*inquiry
}

func (all *inquiries) begin(question *pb.StreamInquiry) *inquiry {
	question.Id = rand.Uint64() | 1
	q := &inquiry{question: question, heard: answers{}, wake: make(chan struct{}, 1)}
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byName == nil {
		all.byName = map[string][]*inquiry{}
	}
	for _, name := range question.Names {
		q.heard[name] = map[uint64]*pb.StreamState{}
		all.byName[name] = append(all.byName[name], q)
	}
	return q
}

func (all *inquiries) end(q *inquiry) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for name := range q.heard {
		all.byName[name] = slices.DeleteFunc(all.byName[name], func(other *inquiry) bool { return other == q })
		if len(all.byName[name]) == 0 {
			delete(all.byName, name)
		}
	}
}

// note passes a peer's state to the inquiry that it answers, or with anyID to all about its stream.
func (all *inquiries) note(from uint64, state *pb.StreamState, anyID bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, q := range all.byName[state.Name] {
		if anyID || q.question.Id == state.Inquiry {
			q.heard[state.Name][from] = state
			signal(q.wake)
		}
	}
}

func (all *inquiries) satisfies(q *inquiry, enough func(answers) bool) bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	return enough(q.heard)
}

// inquire asks all peers for their state of some streams, again and again. It returns once the answers are enough,
// or after inquiryTimeout. A peer's answer also has this node send it what it lacks.
func (s *Service) inquire(ctx context.Context, names []string, enough func(answers) bool) (answers, error) {
	q := s.inquiries.begin(&pb.StreamInquiry{Names: names})
	defer s.inquiries.end(q)
	s.broadcast(q.packet())
	return q.heard, s.await(ctx, q, enough)
}

// survey is an inquiry that waits for all the peers to which this node has a connection.
func (s *Service) survey(ctx context.Context, question *pb.StreamInquiry) (answers, error) {
	return s.surveyUntil(ctx, question, func(answers) bool { return false })
}

// surveyUntil is a survey that ends early once the answers are enough.
func (s *Service) surveyUntil(ctx context.Context, question *pb.StreamInquiry, enough func(answers) bool) (answers, error) {
	q := s.inquiries.begin(question)
	defer s.inquiries.end(q)
	reached := s.broadcast(q.packet())
	return q.heard, s.await(ctx, q, func(heard answers) bool { return heard.areFrom(reached, question.Names) || enough(heard) })
}

func (q *inquiry) packet() *pb.StreamPacket { return &pb.StreamPacket{Inquiry: q.question} }

func (s *Service) await(ctx context.Context, q *inquiry, enough func(answers) bool) error {
	timeout := time.After(inquiryTimeout)
	pause := repairPause
	again := time.After(pause)
	for !s.inquiries.satisfies(q, enough) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-timeout:
			return nil
		case <-q.wake:
		case <-again:
			s.broadcast(q.packet())
			pause *= 2
			again = time.After(pause)
		}
	}
	return nil
}
