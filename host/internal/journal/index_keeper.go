package journal

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"

	"github.com/meshhost/meshhost/host/internal/system"
)

// searcher is this node's index, which is open while the node owns the journal.
type searcher struct {
	dir string
	// dirLock is full while the folder is in use. A channel, unlike a mutex, can be awaited together with a context.
	dirLock chan struct{}
	trouble atomic.Pointer[trouble]

	mu    sync.RWMutex // held to use the index, or to change which it is or its place
	index *index
}

type trouble struct {
	error
	attempts int
}

// open makes x the index that searches use. There must be no other.
func (s *Service) open(ctx context.Context, x *index) {
	if s.searcher.dir != "" {
		x.scrubber = s.startScrubber(ctx, x)
	}
	s.searcher.mu.Lock()
	defer s.searcher.mu.Unlock()
	s.searcher.index = x
}

func (s *searcher) close() error {
	s.mu.Lock()
	old := s.index
	s.index = nil
	s.mu.Unlock()
	if old == nil {
		return nil
	}
	return old.Close()
}

// keepIndex feeds the index the changes that it lacks.
func (s *Service) keepIndex(ctx context.Context) {
	select {
	case s.searcher.dirLock <- struct{}{}:
	case <-ctx.Done():
		return
	}
	defer func() { <-s.searcher.dirLock }()
	defer s.searcher.close() // its error does not matter, since one that is damaged is made anew
	s.openStoredIndex(ctx)

	for system.Sleep(ctx, gatherPause) {
		attempts := 0
		s.Retry(ctx, "indexing", func() (err error) {
			for more := true; more && err == nil; {
				s.searcher.trouble.Store(nil)
				more, err = s.indexStep(ctx)
			}
			attempts++
			if err != nil {
				s.searcher.trouble.Store(&trouble{err, attempts})
			}
			return err
		})
		select {
		case <-s.toIndex:
		case <-ctx.Done():
		}
	}
}

func (s *Service) openStoredIndex(ctx context.Context) {
	if _, err := os.Stat(s.searcher.dir); err != nil {
		return
	}
	x, err := openIndex(s.searcher.dir)
	switch {
	case errors.Is(err, errOtherFormat):
		s.Logger.Info("the journal's index has another format, and is made anew")
	case err != nil:
		s.Logger.Warn("the journal's index is damaged, and is made anew", "error", err)
	default:
		s.open(ctx, x)
	}
}

func (s *Service) indexStep(ctx context.Context) (more bool, err error) {
	x := s.searcher.index // only this goroutine changes it
	var have indexPlace
	if x != nil {
		have = x.indexPlace
	}
	update, err := s.changes(ctx, have)
	if err != nil {
		return false, err
	}
	if err := s.Control.Writable(); err != nil {
		return false, err
	}
	if x == nil || update.Restart {
		_ = s.searcher.close() // it is thrown away
		x, err = newIndex(s.searcher.dir, update.Epoch)
		if err != nil {
			return false, err
		}
		s.open(ctx, x)
	}
	if update.indexPlace == x.indexPlace {
		return false, nil
	}
	if err := x.add(update); err != nil { // it may be the index that is at fault
		return false, errors.Join(err, s.searcher.close())
	}
	s.searcher.mu.Lock()
	defer s.searcher.mu.Unlock()
	x.indexPlace = update.indexPlace
	return true, nil
}
