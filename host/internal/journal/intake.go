package journal

import (
	"context"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// intakeSize bounds the events that are on their way from one node to the journal. Each counts eventCost
	// more than its bytes, since that is about what storing and indexing it costs however small it is.
	intakeSize, eventCost = 8 << 20, 1 << 10
	// intakeWait is how long a batch waits for its share.
	intakeWait = 30 * time.Second
	// apiUser is no pool's name.
	apiUser = "the API"
)

// intake divides the way into the journal among the pools and the API. Storing events is faster than
// indexing them, so a pool's events count until they are indexed. Otherwise its flood would put the index
// ever further behind, and nobody's new events could be found.
type intake struct {
	*fair.Limit
	stored chan struct{} // wakes releaseIndexed

	mu        sync.Mutex
	unindexed map[string]int64 // what each pool holds for events that are stored
}

func newIntake() *intake {
	return &intake{Limit: fair.New(intakeSize), stored: make(chan struct{}, 1), unindexed: map[string]int64{}}
}

func (in *intake) holdUntilIndexed(user string, cost int64) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.unindexed[user] += cost
	wake(in.stored)
}

func (in *intake) takeUnindexed() map[string]int64 {
	in.mu.Lock()
	defer in.mu.Unlock()
	held := in.unindexed
	in.unindexed = map[string]int64{}
	return held
}

// Ingest stores events that have passed document.CheckEvent, in their order, and gives ids to those
// that have none. An error says how far it came.
func (s *Service) Ingest(ctx context.Context, events []wire.Event) (wire.Ingested, error) {
	return s.ingestFor(ctx, apiUser, events)
}

// Record is Ingest for the events of a pool's plugin. It waits while that pool has its share of the intake.
func (s *Service) Record(ctx context.Context, pool string, events []wire.Event) (wire.Ingested, error) {
	return s.ingestFor(ctx, "pool "+pool, events)
}

func (s *Service) ingestFor(ctx context.Context, user string, events []wire.Event) (all wire.Ingested, err error) {
	ids := document.EventIDs{}
	for i := range events {
		if err := ids.Assign(&events[i]); err != nil {
			return all, err
		}
	}
	for sent := 0; sent < len(events); {
		done, count, err := s.ingestBatch(ctx, user, events[sent:])
		if err != nil && sent > 0 {
			return all, wire.Errorf(wire.OutcomeUnknown,
				"the first %d events are stored, and sending all again is safe: %v", sent, err)
		}
		if err != nil {
			return all, err
		}
		all.Add(done)
		sent += count
	}
	s.logConflicts(user, all)
	return all, nil
}

// ingestBatch stores the first events, a step's worth at most, and counts them.
func (s *Service) ingestBatch(ctx context.Context, user string, events []wire.Event) (done wire.Ingested, count int, err error) {
	var batch []entry
	size := 0
	for len(batch) < min(len(events), stepCount) && size < stepSize {
		next, err := newEntry(events[len(batch)])
		if err != nil {
			return done, 0, err
		}
		batch = append(batch, next)
		size += len(next.Value)
	}

	cost := int64(size + len(batch)*eventCost)
	waiting, cancel := context.WithTimeout(ctx, intakeWait)
	defer cancel()
	if s.intake.Take(waiting, user, cost) != nil {
		return done, 0, wire.Errorf(wire.Overloaded, "%s has its share of the %s of events that this node passes to the journal "+
			"at once; try again shortly", user, wire.Size(intakeSize))
	}
	done, err = s.ingest(ctx, batch)
	if done.Stored > 0 && user != apiUser {
		s.intake.holdUntilIndexed(user, cost)
	} else {
		s.intake.Release(user, cost)
	}
	return done, len(batch), err
}

// releaseIndexed gives pools their shares back as the index takes in their events.
func (s *Service) releaseIndexed(ctx context.Context) {
	for {
		select {
		case <-s.intake.stored:
		case <-ctx.Done():
			return
		}
		held := s.intake.takeUnindexed()
		s.awaitIndex(ctx)
		for user, cost := range held {
			s.intake.Release(user, cost)
		}
	}
}

// awaitIndex waits until the index has all that was stored before the call. It waits no longer than a
// search does, so an index that is damaged or being rebuilt slows recording but does not stop it.
func (s *Service) awaitIndex(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, catchUpWait)
	defer cancel()
	var wanted uint64
	for system.Sleep(ctx, 2*gatherPause) {
		now, err := s.stats(ctx, system.None{})
		if err != nil {
			continue
		}
		if wanted == 0 {
			wanted = now.Place.Last
		}
		if now.Place.Last-uint64(now.Unindexed) >= wanted {
			return
		}
	}
}
