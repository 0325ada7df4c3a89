package stream

import (
	"fmt"
	"strings"

	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// Capacity is the usual Config.Capacity. One user alone can have half of it.
	Capacity = 1_000_000
	// releasedLimit bounds the streams that a node starts under peer protocol 1, empty ones included.
	// Nodes of that release take twice as many from others, and no more.
	releasedLimit = 1000

	// apiUser is the user that stands for all appends over the API. Every other user is a pool's id.
	apiUser = "api"
)

// Unstorable is the error for a committed message that will never be taken, however often it is tried.
type Unstorable struct{ Reason string }

func (u Unstorable) Error() string { return u.Reason }

func tooManyAuthors(name string) error {
	return Unstorable{Reason: fmt.Sprintf("stream %s has had %d nodes and containers as authors, which is the limit", name, limits.Authors)}
}

// userOf gives the user of an author, which is a node's id or POOL/CONTAINER.
func userOf(author string) string {
	pool, _, isContainer := strings.Cut(author, "/")
	if !isContainer {
		return apiUser
	}
	return pool
}

// Admit refuses a pool's append to a stream that has no messages, if the pool may not make another.
// It reads the store only for a pool that is at its limit.
func (s *Service) Admit(pool, name string) error {
	refusal := s.checkShare(pool, 0)
	if refusal == nil {
		return nil
	}
	r, err := readRecord(s.Writer.Store, name)
	if err != nil {
		return err
	}
	if s.isCounted(r) {
		return nil
	}
	return refusal
}

// isCounted reports whether a stream counts against the limit already, so that an append does not add to the count.
func (s *Service) isCounted(r record) bool {
	return r.maker != "" || r.exists() && !s.upgraded()
}

// checkShare refuses a user another stream, unless the fair share allows it. The first slack streams are left out.
func (s *Service) checkShare(user string, slack int64) error {
	used := s.totals.usage(user)
	if !s.upgraded() {
		if used.records >= releasedLimit {
			return wire.Errorf(wire.TooLarge, "there are %d streams, which is the limit until all nodes are upgraded", used.records)
		}
		return nil
	}
	if !fair.Admits(used.own-slack, 1, s.Capacity-used.listed) {
		return wire.Errorf(wire.TooLarge, "no more streams can be made: the sender has made %d, which is its share of "+
			"the %d that there can be; delete some, or let them expire", used.own, s.Capacity)
	}
	return nil
}

// checkCommitted is the limit for a plugin's committed append. Many can be admitted before the first of them is
// counted, so the pool may pass its share by a twentieth of the capacity.
func (s *Service) checkCommitted(st *stream, author string) error {
	if !st.graph.HasRoomFor(author) {
		return tooManyAuthors(st.name)
	}
	if s.isCounted(st.record) {
		return nil
	}
	return s.lasting(s.checkShare(userOf(author), s.Capacity/20))
}

// checkHardLimit is the limit for messages that another node may have taken already. It is twice as high, so that
// two sides of a partition still converge.
func (s *Service) checkHardLimit(st *stream) error {
	used := s.totals.usage("")
	count, limit := used.listed, 2*s.Capacity
	if !s.upgraded() {
		count, limit = used.records, 2*releasedLimit
	}
	if count >= limit && !s.isCounted(st.record) {
		return wire.Errorf(wire.TooLarge, "there are %d streams, which is the most that a node holds", count)
	}
	return nil
}

// lasting makes a refusal final. Under peer protocol 1 it is not, since the limit rises when the upgrade ends.
func (s *Service) lasting(refusal error) error {
	if refusal == nil || !s.upgraded() {
		return refusal
	}
	return Unstorable{Reason: refusal.Error()}
}
