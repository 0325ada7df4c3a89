package stream

import (
	"encoding/binary"
	"fmt"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
)

// totals is what a node knows of its streams without loading any. Methods that take a Turn run on the Writer.
type totals struct {
	mu sync.Mutex
	// records counts the streams that exist, and listed those of them that have messages.
	records, listed int64
	// made divides listed among the users that made them.
	made map[string]int64
	// A name may be used again after its stream was freed. Subscribers' cursors and live readers' positions
	// outlast that, so new messages get times above lamportFloor and positions above positionFloor.
	lamportFloor, positionFloor uint64
	// upgraded is stored because a node that restarts may, for a moment, have a catalog from before the switch.
	upgraded bool
	// retention is that by which the streams are scheduled for trimming.
	retention feed.Retention
}

// load reports whether the store has totals. It has none before the first stream, and in data format 1.
func (c *totals) load(db store.Reader) (found bool, err error) {
	c.made = map[string]int64{}
	data, found, err := db.Get(keyTotals)
	if !found {
		return false, err
	}
	var stored pb.StreamTotals
	if err := proto.Unmarshal(data, &stored); err != nil {
		return false, fmt.Errorf("read the totals of the streams: %w", err)
	}
	c.records, c.upgraded = stored.Records, stored.Upgraded
	c.lamportFloor, c.positionFloor = stored.LamportFloor, stored.PositionFloor
	c.retention = feed.Retention{Age: time.Duration(stored.RetentionAge), Size: stored.RetentionSize}
	return true, store.Prefixed{Prefix: keyMaker, Base: db}.Scan("", "", func(item store.Item) bool {
		count := int64(binary.BigEndian.Uint64(item.Value))
		c.made[item.Key] = count
		c.listed += count
		return true
	})
}

// update edits the totals and stores them.
func (c *totals) update(t *feed.Turn, edit func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	edit()
	t.Put(keyTotals, marshal(&pb.StreamTotals{
		Records: c.records, LamportFloor: c.lamportFloor, PositionFloor: c.positionFloor, Upgraded: c.upgraded,
		RetentionAge: int64(c.retention.Age), RetentionSize: c.retention.Size,
	}))
}

// charge changes the number of streams that count against a user.
func (c *totals) charge(t *feed.Turn, user string, change int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.listed += change
	c.made[user] += change
	if c.made[user] == 0 {
		delete(c.made, user)
		t.Delete(keyMaker + user)
		return
	}
	t.Put(keyMaker+user, []byte(feed.Number(uint64(c.made[user]))))
}

// usage is the counts that decide whether a user may make a stream.
type usage struct{ records, listed, own int64 }

func (c *totals) usage(user string) usage {
	c.mu.Lock()
	defer c.mu.Unlock()
	return usage{records: c.records, listed: c.listed, own: c.made[user]}
}

func (c *totals) floors() (lamport, position uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.lamportFloor, c.positionFloor
}

// witness takes over a peer's Lamport floor. It is stored with the next update, and peers repeat it.
func (c *totals) witness(lamportFloor uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lamportFloor = max(c.lamportFloor, lamportFloor)
}

// noteProtocol takes note of a version that the cluster is known to have run, and reports whether it has reached 2.
func (c *totals) noteProtocol(version int) (upgraded bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.upgraded = c.upgraded || version >= 2
	return c.upgraded
}
