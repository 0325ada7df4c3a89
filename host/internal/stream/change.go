package stream

import (
	"context"
	"errors"
	"maps"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
)

// maxChanged bounds the streams that one change of the Writer takes on.
const maxChanged = 256

// changeFunc edits a stream on the Writer. What it makes ready is delivered, and what it alters is stored, even
// if it returns an error.
type changeFunc func(*feed.Turn, *stream) error

// changeFor changes a stream on behalf of a user, who adds about size bytes, and returns once that is synced.
func (s *Service) changeFor(ctx context.Context, user string, size int, name string, edit changeFunc) error {
	st, err := s.cache.acquire(name)
	if err != nil {
		return err
	}
	defer s.cache.release(st)
	return s.Writer.DoFor(ctx, user, size, func(t *feed.Turn) error { return s.apply(t, st, edit) })
}

// change is one stream's part in changeAll.
type change struct {
	name string
	edit changeFunc
}

// changeAll makes changes in order, with as few syncs as it can. One that fails does not stop the others.
func (s *Service) changeAll(changes ...change) error {
	var failures []error
	for len(changes) > 0 {
		done, err := s.changeSome(changes[:min(len(changes), maxChanged)])
		if done == 0 {
			return err
		}
		failures = append(failures, err)
		changes = changes[done:]
	}
	return errors.Join(failures...)
}

// changeSome makes as many changes as fit in one turn, and counts them.
func (s *Service) changeSome(changes []change) (done int, err error) {
	streams := make([]*stream, len(changes))
	failures := make([]error, len(changes))
	for i, c := range changes {
		streams[i], failures[i] = s.cache.acquire(c.name)
		if failures[i] == nil {
			defer s.cache.release(streams[i])
		}
	}
	err = s.Writer.Do(func(t *feed.Turn) error {
		for ; done < len(changes) && (done == 0 || !t.Full()); done++ {
			if failures[done] == nil {
				failures[done] = s.apply(t, streams[done], changes[done].edit)
			}
		}
		return errors.Join(failures[:done]...)
	})
	return done, err
}

// changeEach is changeAll with the same edit for each stream.
func (s *Service) changeEach(names []string, edit changeFunc) error {
	changes := make([]change, len(names))
	for i, name := range names {
		changes[i] = change{name: name, edit: edit}
	}
	return s.changeAll(changes...)
}

// apply runs an edit, and stages all that follows from it.
func (s *Service) apply(t *feed.Turn, st *stream, edit changeFunc) error {
	lamportFloor, _ := s.totals.floors()
	st.graph.Witness(lamportFloor)
	lastBefore := st.log.Staged().Last

	err := edit(t, st)
	s.deliver(t, st)

	grew := st.log.Staged().Last > lastBefore
	if grew && st.log.Staged().Size > s.Retention.Size {
		st.trimSoon(t)
	}
	s.trackOrphans(st)
	st.saveAuthors(t)
	s.saveRecord(t, st)
	if grew {
		t.Then(func() { s.announce(st.name) })
	}
	return err
}

// deliver stores every message that is ready.
func (s *Service) deliver(t *feed.Turn, st *stream) {
	for m := st.graph.Next(); m != nil; m = st.graph.Next() {
		if st.log.Staged().Count == 0 {
			_, positionFloor := s.totals.floors()
			st.log.StartAfter(positionFloor)
			st.record.maker = userOf(m.Author)
		}
		position := codec.AppendUints(nil, st.log.Append(t, m.Encode()))
		for _, key := range st.indexKeys(m.Ref) {
			t.Put(key, position)
		}
		st.editAuthor(m.Author, func(a *authorState) { a.have = st.graph.Author(m.Author).Last.Lamport })
		for _, parent := range m.Parents {
			st.touched[parent.Author] = true // it may be a head no more
		}
		if m.KeyDigest != "" {
			stageReceipt(t, newReceipt(st.name, m.KeyDigest, m.Body), m)
		}
		s.Metrics.Count("stream", "delivered", 1)
	}
}

// editAuthor changes an author's state, and the stream's digest with it.
func (s *stream) editAuthor(author string, edit func(*authorState)) {
	state := s.authors[author]
	s.record.digest -= state.digest(author)
	edit(&state)
	s.record.digest += state.digest(author)
	s.authors[author] = state
	s.touched[author] = true
}

// skip counts an author's messages up to one as delivered and trimmed. It reports whether that is news.
func (s *stream) skip(last dag.Ref) bool {
	if !s.graph.Skip(last) {
		return false
	}
	s.editAuthor(last.Author, func(a *authorState) { a.have, a.trimmed = last.Lamport, last })
	return true
}

// trimSoon makes the stream due for trimming.
func (s *stream) trimSoon(t *feed.Turn) {
	now := t.Now.UnixMilli()
	if s.record.trimAt == 0 || s.record.trimAt > now {
		s.record.trimAt = now
	}
}

// saveAuthors stages the records of the touched authors, and shows them to readers once they are synced.
func (s *stream) saveAuthors(t *feed.Turn) {
	if len(s.touched) == 0 {
		return
	}
	changed := make(map[string]authorState, len(s.touched))
	for name := range s.touched {
		author, head := s.graph.Author(name), uint64(0)
		if author.Head {
			head = 1
		}
		changed[name] = s.authors[name]
		t.Put(s.prefix+partAuthor+name, changed[name].trimmed.Append(codec.AppendUints(author.Last.Append(nil), head)))
	}
	clear(s.touched)
	last := s.log.Staged().Last
	t.Then(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		maps.Copy(s.synced, changed)
		s.syncedLast = last
	})
}

// saveRecord stages the stream's record, and keeps the indexes, the totals and the bucket's digest in line with it.
func (s *Service) saveRecord(t *feed.Turn, st *stream) {
	s.scheduleWork(t, st)
	old, next := st.saved, st.record
	if old == next {
		return
	}
	st.saved = next
	s.trims.move(t, st.name, old.trimAt, next.trimAt)
	s.frees.move(t, st.name, old.freeAt, next.freeAt)
	s.digests.replace(t, st.name, old.digest, next.digest)

	if old.maker != next.maker && old.maker != "" {
		s.totals.charge(t, old.maker, -1)
		t.Delete(keyName + st.name)
	}
	if old.maker != next.maker && next.maker != "" {
		s.totals.charge(t, next.maker, 1)
		t.Put(keyName+st.name, nil)
	}
	if !next.exists() {
		s.totals.update(t, func() { s.totals.records-- })
		t.Delete(recordKey(st.name))
		return
	}
	if !old.exists() {
		s.totals.update(t, func() { s.totals.records++ })
	}
	t.Put(recordKey(st.name), next.encode())
}

// scheduleWork sees to it that a stream with messages is due to be trimmed, and an empty one to be freed.
func (s *Service) scheduleWork(t *feed.Turn, st *stream) {
	r := &st.record
	switch {
	case !r.exists():
		*r = record{}
	case st.log.Staged().Count > 0:
		r.freeAt = 0
		if r.trimAt == 0 {
			r.trimAt, r.postponed = timeAfter(t.Now, s.Retention.Age), 0
		}
	default:
		r.maker, r.trimAt = "", 0
		r.purging, r.purged = false, 0
		if r.freeAt == 0 || r.digest != st.saved.digest {
			r.freeAt, r.postponed = timeAfter(t.Now, s.Retention.Age), 0
		}
	}
}
