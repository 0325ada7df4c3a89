package stream

import (
	"errors"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
)

// migrate gives the streams of data format 1 their records and indexes, in one write. That format has at most 2,000
// streams, each with a keyName whether or not it has messages. Their messages and authors stay as they are.
func (s *Service) migrate() error {
	db := s.Writer.Store
	s.totals.retention = feed.Retention{Age: s.Retention.Age, Size: s.Retention.Size}
	var names []string
	err := store.Prefixed{Prefix: keyName, Base: db}.Scan("", "", func(item store.Item) bool {
		names = append(names, item.Key)
		return true
	})
	if err != nil || len(names) == 0 {
		return err
	}
	if db.Space() == store.SpaceNone {
		return errors.New("the disk is full; free some space")
	}
	streams := make([]*stream, len(names))
	for i, name := range names {
		streams[i], err = loadReleased(db, name)
		if err != nil {
			return err
		}
	}
	return s.Writer.Do(func(t *feed.Turn) error {
		for _, st := range streams {
			t.Delete(keyName + st.name)
			st.trimSoon(t) // which finds out when it is really due
			s.saveRecord(t, st)
		}
		return nil
	})
}

// loadReleased reads a stream that has no record, and works out its digest and its maker.
func loadReleased(db store.Reader, name string) (*stream, error) {
	st, err := blankStream(db, name)
	if err != nil {
		return nil, err
	}
	if err := st.loadAuthors(); err != nil {
		return nil, err
	}
	for author, state := range st.authors {
		st.record.digest += state.digest(author)
	}
	oldest, err := st.log.Read(0, 1, feed.PageSize)
	if len(oldest) > 0 {
		st.record.maker = userOf(refOf(oldest[0]).Author)
	}
	return st, err
}
