package bus

import (
	"encoding/json"
	"fmt"

	"github.com/meshhost/meshhost/host/internal/feed"
)

// gapID is the ID of every gap letter, so a peer has one at most. No message has it.
const gapID = "gap"

// widenGap counts copies of publications that a peer will not get in its gap letter. That letter is
// kept even when the list is full, since a refusal would hold up the publications to every other node.
func (b *Bus) widenGap(t *feed.Turn, peer uint64, dropped int) error {
	letter := Letter{Message: Message{ID: gapID, Kind: Echo}, Peer: peer}
	key := keyDead + letter.Name()
	before, found, err := t.Reader.Get(key)
	if err != nil {
		return fmt.Errorf("read the gap letter of node %d: %w", peer, err)
	}
	if found {
		if err := json.Unmarshal(before, &letter); err != nil {
			return fmt.Errorf("read the gap letter of node %d: %w", peer, err)
		}
	}
	letter.Gap += int64(dropped)
	letter.Time = t.Now.UTC()
	letter.Reason = fmt.Sprintf("node %d did not answer, so its copies of published messages were dropped: %d in all", peer, letter.Gap)
	after, err := json.Marshal(letter)
	if err != nil {
		return err
	}

	if found {
		b.dead.release(before)
	} else {
		b.Metrics.Count("bus", "dead_letter", 1)
		b.Logger.Warn("a node does not answer, so its copies of published messages are dropped and counted in a dead letter",
			"node", peer, "letter", letter.Name())
	}
	b.dead.charge(after)
	b.Metrics.Count("bus", "dropped", dropped)
	t.Put(key, after)
	return nil
}
