package stream

import (
	"slices"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
)

const (
	// An update has up to updateCount messages, or ends with the one that reaches packetSize.
	updateCount = 2000
	// supplySize is where a peer's further states are left unanswered. A later comparison finds those streams again.
	supplySize = 8 << 20
)

// addStates adds this node's state of some streams, as the answer to an inquiry if that is not nil.
func (s *Service) addStates(reply *packer, names []string, inquiry *pb.StreamInquiry) error {
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		st, err := s.cache.acquire(name)
		if err != nil {
			return err
		}
		state := s.stateOf(st)
		if inquiry.GetId() != 0 {
			err = s.completeAnswer(st, state, inquiry)
		}
		s.cache.release(st)
		if err != nil {
			return err
		}
		reply.addState(state)
	}
	return nil
}

func (s *Service) stateOf(st *stream) *pb.StreamState {
	state := &pb.StreamState{Name: st.name, Have: vector{}, Erased: vector{}, Full: s.Writer.Room() != nil}
	for author, a := range st.snapshot().authors {
		state.Have[author] = a.have
		if a.erased > 0 {
			state.Erased[author] = a.erased
		}
	}
	return state
}

// completeAnswer adds to a state what only the answer to an inquiry has.
func (s *Service) completeAnswer(st *stream, state *pb.StreamState, inquiry *pb.StreamInquiry) (err error) {
	state.Inquiry, state.Trimmed = inquiry.Id, vector{}
	for author, a := range st.snapshot().authors {
		if a.trimmed.Lamport > 0 {
			state.Trimmed[author] = a.trimmed.Lamport
		}
	}
	state.InUse = st.log.Tip().Count > 0 || st.mayHaveGaps()
	if inquiry.WithCursors {
		state.Cursors, err = s.ownedCursors(st)
	}
	if err == nil && inquiry.WithGaps && st.mayHaveGaps() {
		state.Gaps, err = st.heldGaps()
	}
	return err
}

// heldGaps gives all of a stream's gaps. Past packetSize each is summed up in one run, which makes its count less exact.
func (s *stream) heldGaps() (all []*pb.StreamState_HeldGap, err error) {
	gaps, err := s.gaps.All(s.db)
	size := 0
	for _, gap := range gaps {
		held := &pb.StreamState_HeldGap{Subscriber: gap.Subscriber, Author: gap.Lane, Gap: gap.Record}
		if size >= packetSize {
			held.Gap = &pb.Gap{Runs: []*pb.Gap_Run{{Count: gap.CountAbove(0), Last: gap.Last()}}}
		}
		all = append(all, held)
		size += len(marshal(held))
	}
	return all, err
}

// requestRest asks all peers for what this node lacks of a stream.
func (s *Service) requestRest(st *stream) {
	s.broadcast(&pb.StreamPacket{States: []*pb.StreamState{s.stateOf(st)}})
}

// supply sends a peer what its states show it to lack.
func (s *Service) supply(to uint64, states []*pb.StreamState) error {
	reply := s.newPacker(to)
	defer reply.flush()
	answered := map[string]bool{}
	// The latest state of a stream is the one that counts.
	for _, theirs := range slices.Backward(states) {
		if answered[theirs.Name] || reply.total >= supplySize {
			continue
		}
		answered[theirs.Name] = true
		st, err := s.cache.acquire(theirs.Name)
		if err != nil {
			return err
		}
		update, err := st.updateFor(theirs)
		s.cache.release(st)
		if err != nil {
			return err
		}
		if len(update.Erased)+len(update.Trimmed)+len(update.Messages) > 0 {
			reply.addUpdate(update)
		}
	}
	return nil
}

// updateFor gives the deletions that a peer lacks, and the oldest such messages in an order that it can deliver.
func (s *stream) updateFor(theirs *pb.StreamState) (*pb.StreamUpdate, error) {
	update := &pb.StreamUpdate{Name: s.name, Erased: vector{}}
	var positions []uint64
	for author, ours := range s.snapshot().authors {
		if ours.erased > theirs.Erased[author] {
			update.Erased[author] = ours.erased
		}
		known := max(theirs.Have[author], ours.erased)
		if theirs.Full || known >= ours.have {
			continue
		}
		if known < ours.trimmed.Lamport {
			update.Trimmed = append(update.Trimmed, encodeRef(ours.trimmed))
			known = ours.trimmed.Lamport
		}
		found, err := s.chainAfter(author, known, updateCount)
		if err != nil {
			return nil, err
		}
		positions = append(positions, found...)
		slices.Sort(positions)
		positions = positions[:min(len(positions), updateCount)]
	}
	entries, err := s.load(positions, packetSize)
	for _, e := range entries {
		update.Messages = append(update.Messages, e.Value)
	}
	update.More = len(entries) == updateCount || len(entries) < len(positions)
	return update, err
}

// chainAfter gives the positions of up to limit messages of an author, past a Lamport time.
func (s *stream) chainAfter(author string, lamport uint64, limit int) ([]uint64, error) {
	chain := s.chainKey(author)
	return s.positions(chain+feed.Number(lamport+1), chain, limit)
}
