package stream

import (
	"slices"
	"strings"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
)

// Unread is a page of what a subscriber has yet to take of one stream. The gaps come before the messages.
type Unread struct {
	Gaps     []feed.Gap
	Messages []Delivered
	// Next is the position from which to read once all of this is taken, and More says that something follows it.
	Next uint64
	More bool
}

// ReadUnread gives up to limit messages that a subscriber has not taken, and stops at the one that reaches size.
// after is the Next of a page that it has taken whole, or 0 to find the place by its cursors.
func (s *Service) ReadUnread(name string, subscriber feed.Subscriber, after uint64, limit, size int) (Unread, error) {
	st, err := s.cache.acquire(name)
	if err != nil {
		return Unread{}, err
	}
	defer s.cache.release(st)
	if after == 0 {
		after, err = st.findUnread(subscriber)
		if err != nil {
			return Unread{}, err
		}
	}
	entries, err := st.log.Read(after, limit, size)
	if err != nil {
		return Unread{}, err
	}
	messages, err := st.decodeVisible(entries)
	if err != nil {
		return Unread{}, err
	}
	page := Unread{Next: after}
	if len(entries) > 0 {
		page.Next = entries[len(entries)-1].Position
		page.More = page.Next < st.log.Tip().Last
	}
	page.Messages = slices.DeleteFunc(messages, func(m Delivered) bool { return m.Lamport <= subscriber.Cursor(m.Author) })
	// The gaps are read last, so they include every message that was gone when the log was read.
	if st.mayHaveGaps() {
		page.Gaps, err = st.gaps.Of(st.db, subscriber.ID)
	}
	page.Gaps = slices.DeleteFunc(page.Gaps, func(gap feed.Gap) bool { return gap.Last() <= subscriber.Cursor(gap.Lane) })
	page.order()
	return page, err
}

// order leaves a gap for a later page while messages of its author may come before it. The log has such messages if
// the gap is of ones that this node has never had.
func (u *Unread) order() {
	var due []feed.Gap
	for _, gap := range u.Gaps {
		first := slices.IndexFunc(u.Messages, func(m Delivered) bool { return m.Author == gap.Lane })
		later := slices.IndexFunc(u.Messages, func(m Delivered) bool { return m.Author == gap.Lane && m.Lamport > gap.Last() })
		if first == later && (later >= 0 || !u.More) {
			due = append(due, gap)
			continue
		}
		if later >= 0 {
			u.Next, u.Messages = u.Messages[later].Position-1, u.Messages[:later]
		}
		u.More = true
	}
	u.Gaps = due
}

// findUnread gives the position before the first message that a subscriber has not taken.
func (s *stream) findUnread(subscriber feed.Subscriber) (after uint64, err error) {
	now := s.snapshot()
	after = now.last
	for author, state := range now.authors {
		taken := max(subscriber.Cursor(author), state.erased)
		if taken >= state.have {
			continue
		}
		first, err := s.chainAfter(author, taken, 1)
		if err != nil {
			return 0, err
		}
		if len(first) > 0 {
			after = min(after, first[0]-1)
		}
	}
	return after, nil
}

// Walk passes visit each stream that starts with prefix and has messages or gaps, until it returns an error.
// One that has both comes twice.
func (s *Service) Walk(prefix string, visit func(name string) error) error {
	for _, nextPage := range []func(store.Reader, string, string, int) ([]string, error){scanNames, scanNamesWithGaps} {
		for after := ""; ; {
			names, err := nextPage(s.Writer.Store, prefix, after, maxChanged)
			if err != nil {
				return err
			}
			if len(names) == 0 {
				break
			}
			for _, name := range names {
				if err := visit(name); err != nil {
					return err
				}
			}
			after = names[len(names)-1]
		}
	}
	return nil
}

// scanNamesWithGaps is scanNames for the streams that have gaps.
func scanNamesWithGaps(db store.Reader, prefix, after string, limit int) (names []string, err error) {
	start := keyGaps + max(prefix, after+"\x01")
	err = db.Scan(start, store.PrefixEnd(keyGaps+prefix), func(item store.Item) bool {
		name, _, _ := strings.Cut(item.Key[len(keyGaps):], "\x00")
		if len(names) == 0 || names[len(names)-1] != name {
			names = append(names, name)
		}
		return len(names) < limit
	})
	return names, err
}
