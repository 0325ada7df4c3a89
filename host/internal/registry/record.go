package registry

import (
	"cmp"
	"encoding/binary"
	"time"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The keys of the hub's container. A task's id starts with its number, so ids sort by age.
const (
	keyTally   = "n"
	keyTask    = "t" // + id: a record
	keyQueue   = "w" // + queue: a queueHead, while it has tasks
	keyQueued  = "q" // + queue + a zero byte + id
	keyHeld    = "h" // + id: a hold
	keyDue     = "d" // + Unix milliseconds + id: when it expires, or once finished is collected
	skillQueue = "s" // + skill
	agentQueue = "a" // + agent id
)

// record is a task with what its indexes are made from.
type record struct {
	wire.Task
	// Holder is the credential under which the assignee took it.
	Holder string `json:"holder,omitempty"`
	// Queue is where it waits, if it does. An assigned task waits for its assignee when that may have missed it.
	Queue string `json:"queue,omitempty"`
	// Again is when that is due, in Unix milliseconds; 0 if it is not.
	Again int64 `json:"again,omitempty"`
	Due   int64 `json:"due"`
	// Handed counts the times that its assignee was given it.
	Handed int `json:"handed,omitempty"`
}

type tally struct {
	Last uint64 `json:"last"`
	Open int    `json:"open"`
	// DueFrom, like a queue's From, is where a scan can start without passing deleted keys.
	DueFrom int64 `json:"due_from"`
	// CountedFrom is the time, in Unix seconds, from which the last deadline was counted.
	CountedFrom int64 `json:"counted_from,omitzero"`
}

type queueHead struct {
	Count int    `json:"count"`
	From  string `json:"from"`
}

type hold struct {
	Agent string `json:"agent"`
	Again int64  `json:"again"`
}

func dueKey(r record) string { return keyDue + feed.Number(uint64(r.Due)) + r.ID }

func splitDueKey(key string) (due int64, id string) {
	return int64(binary.BigEndian.Uint64([]byte(key))), key[8:]
}

func (r record) open() bool { return r.ID != "" && !r.State.Finished() }

// pending gives the task back to whoever may take it.
func (r record) pending() record {
	r.State, r.Assignee, r.Holder, r.Again, r.Handed, r.Queue = wire.TaskPending, "", "", 0, 0, queueFor(r.TaskSpec)
	return r
}

// queueFor gives the queue in which a task waits while it is pending.
func queueFor(spec wire.TaskSpec) string {
	if spec.Target != "" {
		return agentQueue + spec.Target
	}
	return skillQueue + spec.Skill
}

func (r record) finished(outcome wire.Outcome, collect time.Time) record {
	r.Outcome, r.Queue, r.Again, r.Due = outcome, "", 0, collect.UnixMilli()
	return r
}

// replace stores a change of a task, with its indexes. The zero record stands for none.
func replace(t *system.Txn, old, next record) {
	id := cmp.Or(old.ID, next.ID)
	if next.UpdatedAt = wire.Seconds(t.Now); next.ID == "" {
		t.Delete(keyTask + id)
	} else {
		t.Save(keyTask+id, next)
	}
	if next.State == wire.TaskAssigned {
		t.Save(keyHeld+id, hold{next.Assignee, next.Again})
	} else if old.State == wire.TaskAssigned {
		t.Delete(keyHeld + id)
	}
	if old.Queue != next.Queue {
		requeue(t, old.Queue, id, -1)
		requeue(t, next.Queue, id, +1)
	}
	if old.Due == next.Due && old.open() == next.open() {
		return
	}
	var count tally
	if t.Load(keyTally, &count); old.ID != "" {
		t.Delete(dueKey(old))
	}
	if next.ID != "" {
		t.Put(dueKey(next), nil)
		count.DueFrom = min(count.DueFrom, next.Due)
	}
	if next.open() && !old.open() {
		count.Open++
	} else if old.open() && !next.open() {
		count.Open--
	}
	t.Save(keyTally, count)
}

// requeue adds a task to a queue, or with -1 takes it out.
func requeue(t *system.Txn, queue, id string, change int) {
	if queue == "" {
		return
	}
	head := queueHead{From: id}
	if t.Load(keyQueue+queue, &head); change > 0 {
		head.From = min(head.From, id)
		t.Put(keyQueued+queue+"\x00"+id, nil)
	} else {
		t.Delete(keyQueued + queue + "\x00" + id)
	}
	if head.Count += change; head.Count == 0 {
		t.Delete(keyQueue + queue)
	} else {
		t.Save(keyQueue+queue, head)
	}
}

// takeQueued passes visit a queue's oldest tasks until it returns false or one is not ready.
// visit must take each out of the queue.
func takeQueued(t *system.Txn, queue string, ready, visit func(record) bool) (empty bool) {
	var head queueHead
	if !t.Load(keyQueue+queue, &head) {
		return true
	}
	left, last := head.Count, head.From
	t.Scan(keyQueued+queue+"\x00", head.From, func(id string, _ []byte) bool {
		var r record
		found := t.Load(keyTask+id, &r)
		if found && !ready(r) {
			return false
		}
		left, last = left-1, id
		return found && visit(r) && left > 0
	})
	if left > 0 && left < head.Count {
		t.Save(keyQueue+queue, queueHead{left, last})
	}
	return left == 0
}
