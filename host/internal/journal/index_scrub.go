package journal

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/blevesearch/bleve/v2/index/scorch"
	"github.com/blevesearch/bleve/v2/index/scorch/mergeplan"

	"github.com/meshhost/meshhost/host/internal/system"
)

// Deleting a document only marks it, and its words stay in the index's files until those are merged.
// So an erasure is followed by a scrub, which is a merge of all files.

// The index stores its place at the last erasure, and the value that this had when the last scrub began.
// A scrub is due while they differ, so one that a crash has cut short is done again.
const erasedKey, scrubbedKey = "erased", "scrubbed"

// scrubber runs beside an index on disk, so that indexing and searches go on during a scrub.
type scrubber struct {
	wanted chan struct{}
	// stop returns once the scrubber has ended.
	stop func()
}

func (s *Service) startScrubber(ctx context.Context, x *index) *scrubber {
	ctx, cancel := context.WithCancel(ctx)
	wanted, done := make(chan struct{}, 1), make(chan struct{})
	go func() {
		defer close(done)
		for ctx.Err() == nil {
			var took time.Duration
			s.Retry(ctx, "removing erased words from the index", func() error {
				if err := s.Control.Writable(); err != nil {
					return err
				}
				began := time.Now()
				defer func() { took = time.Since(began) }()
				return x.scrub(ctx)
			})
			// A scrub rewrites the whole index. The rest keeps a run of erasures to a fifth of one core.
			system.Sleep(ctx, 4*took)
			select {
			case <-wanted:
			case <-ctx.Done():
			}
		}
	}()
	return &scrubber{wanted: wanted, stop: func() { cancel(); <-done }}
}

// scrub does nothing unless one is due.
func (x *index) scrub(ctx context.Context) error {
	erased, err := x.GetInternal([]byte(erasedKey))
	if err != nil {
		return err
	}
	scrubbed, err := x.GetInternal([]byte(scrubbedKey))
	if err != nil || bytes.Equal(erased, scrubbed) {
		return err
	}
	advanced, err := x.Advanced()
	if err != nil {
		return err
	}
	files := advanced.(*engine)

	// A file by itself is never merged, so an empty document gives it a second to merge with.
	const fillerID = "filler"
	if err := x.Index.Index(fillerID, map[string]string{}); err != nil {
		return err
	}
	before, err := files.withDeletions()
	if err != nil {
		return err
	}
	plan := mergeplan.SingleSegmentMergePlanOptions
	plan.SegmentsPerMergeTask = 1000
	plan.ScoreSegments = func(merged []mergeplan.Segment, _ *mergeplan.MergePlanOptions) float64 {
		return 1 / float64(len(merged)) // the lowest score wins
	}
	if err := files.ForceMerge(ctx, &plan); err != nil {
		return fmt.Errorf("merge the index's files: %w", err)
	}

	// ForceMerge reports no error when it is cut short.
	after, err := files.withDeletions()
	if err != nil {
		return err
	}
	for id := range after {
		if before[id] {
			return errors.New("a file of the index was not merged")
		}
	}
	// This write also has Bleve delete the files that the merge has replaced.
	return x.SetInternal([]byte(scrubbedKey), erased)
}

// withDeletions gives the ids of the files that have documents which are marked as deleted.
func (e *engine) withDeletions() (map[uint64]bool, error) {
	reader, err := e.Reader()
	if err != nil {
		return nil, err
	}
	ids := map[uint64]bool{}
	for _, file := range reader.(*scorch.IndexSnapshot).Segments() {
		if deleted := file.Deleted(); deleted != nil && !deleted.IsEmpty() {
			ids[file.Id()] = true
		}
	}
	return ids, reader.Close()
}

// staleIndexCheck is how often a node that has an index, but no longer the journal, asks about erasures.
const staleIndexCheck = 5 * time.Second

// dropStaleIndex removes the index that a former owner has kept, once events have been erased. Nothing
// else would take their words out of it.
func (s *Service) dropStaleIndex(ctx context.Context) {
	for system.Sleep(ctx, staleIndexCheck) {
		if _, err := os.Stat(s.searcher.dir); err != nil || !s.Exists() || s.owner() == s.Router.Node {
			continue
		}
		now, err := s.stats(ctx, system.None{})
		if err != nil || now.Erased == 0 {
			continue
		}
		select {
		case s.searcher.dirLock <- struct{}{}:
		default: // the node has become the owner again
			continue
		}
		if err := os.RemoveAll(s.searcher.dir); err != nil {
			s.Logger.Warn("can't remove an index of the journal that may hold erased words", "error", err)
		}
		<-s.searcher.dirLock
	}
}
