package feed

import (
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
)

// A subscriber may take messages that were read before they were dropped, or take a gap while that grows. So that
// the count is still exact, a gap is stored as runs that end wherever the cursor can come to stand: one for each
// of the first messages, which a reader may have in hand, and one for each of the latest calls of Record.
const (
	singleRuns = 256
	maxRuns    = 512
)

// Gap is the messages of one lane that were dropped before a subscriber had taken them.
type Gap struct {
	Subscriber, Lane string
	Record           *pb.Gap
}

// Last gives the sequence number of the last dropped message.
func (g Gap) Last() uint64 {
	runs := g.Record.GetRuns()
	if len(runs) == 0 {
		return 0
	}
	return runs[len(runs)-1].GetLast()
}

// CountAbove counts the dropped messages above a cursor. If that stands within a run, it gives an upper bound.
func (g Gap) CountAbove(cursor uint64) (count uint64) {
	for _, run := range g.Record.GetRuns() {
		if run.GetLast() > cursor {
			count += min(run.GetCount(), run.GetLast()-cursor)
		}
	}
	return count
}

// UpTo gives the part of the gap that ends at a sequence number. If that is within a run, its count is an upper bound.
func (g Gap) UpTo(last uint64) Gap {
	part := &pb.Gap{}
	for _, run := range g.Record.GetRuns() {
		if run.GetLast() <= last {
			part.Runs = append(part.Runs, run)
			continue
		}
		if run.GetCount() > 1 && last > (Gap{Record: part}).Last() {
			part.Runs = append(part.Runs, &pb.Gap_Run{Count: run.GetCount() - 1, Last: last})
		}
		break
	}
	return Gap{Subscriber: g.Subscriber, Lane: g.Lane, Record: part}
}

// extend adds rising sequence numbers, and forgets what the subscriber has taken.
func (g Gap) extend(cursor uint64, seqs []uint64) {
	runs := slices.DeleteFunc(g.Record.Runs, func(run *pb.Gap_Run) bool { return run.GetLast() <= cursor })
	for len(seqs) > 0 && len(runs) < singleRuns {
		runs = append(runs, &pb.Gap_Run{Count: 1, Last: seqs[0]})
		seqs = seqs[1:]
	}
	if len(seqs) > 0 {
		runs = append(runs, &pb.Gap_Run{Count: uint64(len(seqs)), Last: seqs[len(seqs)-1]})
	}
	if len(runs) > maxRuns {
		runs[singleRuns+1].Count += runs[singleRuns].GetCount()
		runs = slices.Delete(runs, singleRuns, singleRuns+1)
	}
	g.Record.Runs = runs
}

// Gaps is the gaps of one log. Their keys are Prefix, the subscriber, a zero byte and the lane.
type Gaps struct{ Prefix string }

func (g Gaps) key(subscriber, lane string) string { return g.Prefix + subscriber + "\x00" + lane }

func decodeGap(subscriber, lane string, data []byte) (Gap, error) {
	gap := Gap{Subscriber: subscriber, Lane: lane, Record: &pb.Gap{}}
	if err := proto.Unmarshal(data, gap.Record); err != nil {
		return Gap{}, fmt.Errorf("read the gap of pool %s in lane %q: %w", subscriber, lane, err)
	}
	return gap, nil
}

// Get gives a subscriber's gap in one lane, which is empty if it has none.
func (g Gaps) Get(db store.Reader, subscriber, lane string) (Gap, error) {
	data, _, err := db.Get(g.key(subscriber, lane))
	if err != nil {
		return Gap{}, err
	}
	return decodeGap(subscriber, lane, data)
}

func (g Gaps) put(t *Turn, gap Gap) {
	data, _ := proto.Marshal(gap.Record) // it has only numbers, so this can't fail
	t.Put(g.key(gap.Subscriber, gap.Lane), data)
}

// Record notes that messages of a lane, with these rising sequence numbers, are dropped in this turn. It counts
// each once for every subscriber that had not taken it. If it can't, the turn fails, so that they stay.
func (g Gaps) Record(t *Turn, subscribers Subscribers, lane string, seqs []uint64) (count int) {
	for _, subscriber := range subscribers.List {
		cursor := subscriber.Cursor(lane)
		if seqs[len(seqs)-1] <= cursor {
			continue
		}
		gap, err := g.Get(t.Reader, subscriber.ID, lane)
		if err != nil {
			t.Fail(err)
			return count
		}
		// A gap that was adopted from another node may cover some of them already.
		first, _ := slices.BinarySearch(seqs, max(cursor, gap.Last())+1)
		gap.extend(cursor, seqs[first:])
		g.put(t, gap)
		count += len(seqs) - first
	}
	return count
}

// Adopt stores another node's gap, unless this node's reaches as far.
func (g Gaps) Adopt(t *Turn, theirs Gap) error {
	ours, err := g.Get(t.Reader, theirs.Subscriber, theirs.Lane)
	if err != nil {
		return err
	}
	if theirs.Last() > ours.Last() && len(theirs.Record.GetRuns()) <= maxRuns {
		g.put(t, theirs)
	}
	return nil
}

// Of gives one subscriber's gaps.
func (g Gaps) Of(db store.Reader, subscriber string) ([]Gap, error) {
	return g.scan(db, g.key(subscriber, ""))
}

// All gives the gaps of all subscribers.
func (g Gaps) All(db store.Reader) ([]Gap, error) { return g.scan(db, g.Prefix) }

func (g Gaps) scan(db store.Reader, prefix string) (gaps []Gap, err error) {
	var damage error
	err = db.Scan(prefix, store.PrefixEnd(prefix), func(item store.Item) bool {
		subscriber, lane, _ := strings.Cut(item.Key[len(g.Prefix):], "\x00")
		var gap Gap
		gap, damage = decodeGap(subscriber, lane, item.Value)
		gaps = append(gaps, gap)
		return damage == nil
	})
	if err != nil {
		return nil, err
	}
	if damage != nil {
		return nil, damage
	}
	return gaps, nil
}

// Prune deletes the gaps that have been taken, or whose pool subscribes no more. It reports whether any is left.
func (g Gaps) Prune(t *Turn, subscribersOf func(lane string) Subscribers) (left bool, err error) {
	gaps, err := g.All(t.Reader)
	if err != nil {
		return true, err
	}
	for _, gap := range gaps {
		if subscribersOf(gap.Lane).areDoneWith(gap.Subscriber, gap.Lane, gap.Last()) {
			t.Delete(g.key(gap.Subscriber, gap.Lane))
		} else {
			left = true
		}
	}
	return left, nil
}
