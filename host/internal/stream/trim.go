package stream

import (
	"time"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
)

const trimPause = 200 * time.Millisecond

// trimDue trims the streams that are due, in turns, and unloads idle ones.
func (s *Service) trimDue() error {
	s.cache.unloadIdle()
	if s.subscriptions.Load() == nil {
		return nil
	}
	if err := s.followRetention(); err != nil {
		return err
	}
	for more := true; more && s.ctx.Err() == nil; {
		names, err := s.trims.due(s.Writer.Store, s.Writer.Clock.Now(), maxChanged)
		if err != nil {
			return err
		}
		more = len(names) == maxChanged
		heard, err := s.askForCursors(names)
		if err != nil {
			return err
		}
		err = s.changeEach(names, func(t *feed.Turn, st *stream) error {
			unfinished, err := s.trim(t, st, s.subscribersOf(st.name, heard))
			more = more || unfinished
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// trim takes one step in removing a stream's deleted and expired messages, and sets the time of the next.
func (s *Service) trim(t *feed.Turn, st *stream, subscribers feed.Subscribers) (unfinished bool, err error) {
	err = st.purge(t)
	unfinished = st.record.purging
	if err == nil && !unfinished {
		unfinished, err = s.expire(t, st, subscribers)
	}
	if err != nil {
		st.record.trimAt = st.record.postpone(t.Now)
		return false, err
	}
	if unfinished {
		st.record.trimAt = t.Now.UnixMilli() // behind the others that are due
	}
	return unfinished, nil
}

// expire drops some of the messages that retention does not keep.
func (s *Service) expire(t *feed.Turn, st *stream, subscribers feed.Subscribers) (unfinished bool, err error) {
	if err := st.pruneGaps(t, subscribers); err != nil {
		return false, err
	}
	result, err := st.log.Trim(t, s.Writer.Clock, s.Retention, func(e feed.Entry) bool {
		ref := refOf(e)
		return subscribers.Need(ref.Author, ref.Lamport)
	})
	if err != nil {
		return false, err
	}
	s.noteDropped(t, st, subscribers, result.Dropped)

	r := &st.record
	if len(result.Dropped) > 0 {
		r.postponed = 0
	}
	expiry := timeAfter(result.Oldest, s.Retention.Age)
	switch {
	case result.Stop == feed.Unfinished:
		return true, nil
	case result.Stop == feed.Finished && expiry > t.Now.UnixMilli():
		r.trimAt = expiry
	default:
		// A subscriber needs the oldest message, or the clock is not trusted enough yet to let it expire.
		r.trimAt = r.postpone(t.Now)
	}
	return false, nil
}

// noteDropped raises the authors' floors, and records a gap for each subscriber that had not taken the messages.
func (s *Service) noteDropped(t *feed.Turn, st *stream, subscribers feed.Subscribers, dropped []feed.Entry) {
	st.unindex(t, dropped)
	lamports := map[string][]uint64{}
	for _, e := range dropped {
		ref := refOf(e)
		lamports[ref.Author] = append(lamports[ref.Author], ref.Lamport)
		if ref.Lamport > st.authors[ref.Author].trimmed.Lamport {
			st.editAuthor(ref.Author, func(a *authorState) { a.trimmed = ref })
		}
	}
	for author, seqs := range lamports {
		s.recordGap(t, st, subscribers, author, seqs)
	}
}

func (s *Service) recordGap(t *feed.Turn, st *stream, subscribers feed.Subscribers, author string, lamports []uint64) {
	unread := st.gaps.Record(t, subscribers, author, lamports)
	if unread > 0 {
		s.Metrics.Count("stream", "dropped_unread", unread)
		st.setGaps(true)
		t.Then(func() { s.announce(st.name) })
	}
}

// pruneGaps deletes the gaps that no subscriber has yet to take.
func (s *stream) pruneGaps(t *feed.Turn, subscribers feed.Subscribers) error {
	if !s.record.gaps {
		return nil
	}
	left, err := s.gaps.Prune(t, func(string) feed.Subscribers { return subscribers })
	s.setGaps(left)
	return err
}

// followRetention makes every stream due once, if the node has been started with another retention than before.
func (s *Service) followRetention() error {
	wanted := feed.Retention{Age: s.Retention.Age, Size: s.Retention.Size}
	if s.totals.retention == wanted {
		return nil
	}
	for after := ""; ; {
		names, err := scanNames(s.Writer.Store, "", after, maxChanged)
		if err != nil {
			return err
		}
		if len(names) == 0 {
			break
		}
		err = s.changeEach(names, func(t *feed.Turn, st *stream) error {
			st.trimSoon(t)
			return s.ctx.Err()
		})
		if err != nil {
			return err
		}
		after = names[len(names)-1]
	}
	return s.Writer.Do(func(t *feed.Turn) error {
		s.totals.update(t, func() { s.totals.retention = wanted })
		return nil
	})
}

// scanNames gives up to limit streams that have messages, whose names start with prefix and come after a name.
func scanNames(db store.Reader, prefix, after string, limit int) (names []string, err error) {
	start := keyName + max(prefix, after+"\x00")
	err = db.Scan(start, store.PrefixEnd(keyName+prefix), func(item store.Item) bool {
		names = append(names, item.Key[len(keyName):])
		return len(names) < limit
	})
	return names, err
}
