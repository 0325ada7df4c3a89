package registry

import (
	"crypto/rand"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// maxOpenTasks bounds the unfinished tasks. They are shared by queue, so one skill or agent can have half.
	maxOpenTasks = 2_000_000
	// A method goes through up to stepCount tasks, or until they reach stepSize.
	stepCount, stepSize = 500, 1 << 20
	queuesPerPage       = 5000
)

// hub is the container that holds the tasks.
type hub struct {
	*system.Container
	Settings
	lost  func(agent string, now time.Time) bool
	clock *clock.Steady

	submit          system.Func[wire.TaskSpec, changed]
	claim           system.Func[claim, claimed]
	update          system.Func[update, changed]
	get             system.Func[string, wire.Task]
	list            system.Func[TaskQuery, TaskPage]
	waiting         system.Func[string, []string]
	expire, reclaim system.Func[sweep, changed]
}

func newHub(c *system.Container, settings Settings, lost func(string, time.Time) bool, steady *clock.Steady) *hub {
	h := &hub{Container: c, Settings: settings, lost: lost, clock: steady}
	h.submit, h.claim, h.update = system.Method(c, "submit", h.runSubmit), system.Method(c, "claim", h.runClaim), system.Method(c, "update", h.runUpdate)
	h.get, h.list, h.waiting = system.Method(c, "get", runGet), system.Method(c, "list", runList), system.Method(c, "waiting", runWaiting)
	h.expire, h.reclaim = system.Method(c, "expire", h.runExpire), system.Method(c, "reclaim", h.runReclaim)
	return h
}

// changed names the queues that have gained tasks. ID is a new task's, or where a sweep goes on.
type changed struct {
	ID     string
	Raised []string
}

// idStart gives the start of the id of the task with that number.
func idStart(number uint64) string { return fmt.Sprintf("%08x-%04x", number>>16, number&0xffff) }

func (h *hub) runSubmit(t *system.Txn, spec wire.TaskSpec) (changed, error) {
	// An entry node of the first release has not checked this.
	if err := wire.CheckDepth(spec.Payload); err != nil {
		return changed{}, err
	}
	var count tally
	var head queueHead
	t.Load(keyTally, &count)
	t.Load(keyQueue+queueFor(spec), &head)
	if !fair.Admits(int64(head.Count), 1, int64(maxOpenTasks-count.Open)) {
		return changed{}, wire.Errorf(wire.Overloaded,
			"%d tasks wait for this skill or agent, which is its share of the %d that may be unfinished", head.Count, maxOpenTasks)
	}
	count.Last++
	t.Save(keyTally, count)
	// It has the shape of a UUID, and can't be guessed.
	random := make([]byte, 10)
	_, _ = rand.Read(random) // documented never to fail
	id := fmt.Sprintf("%s-%x-%x-%x", idStart(count.Last), random[:2], random[2:4], random[4:])
	task := wire.Task{ID: id, TaskSpec: spec, CreatedAt: wire.Seconds(t.Now)}
	r := record{Task: task, Due: h.countFrom(t).UnixMilli() + *spec.TTL*1000}.pending()
	replace(t, record{}, r)
	return changed{id, []string{r.Queue}}, nil
}

type claim struct {
	Agent, Holder string
	Queues        []string
	Limit         int
}

type claimed struct {
	Tasks []wire.Task
	Empty []string // of the queues
}

// countFrom gives the time from which a new deadline counts. If this node has started on a clock that is
// far behind, that is the last time used. Otherwise the task would expire as soon as the clock is corrected.
func (h *hub) countFrom(t *system.Txn) time.Time {
	var count tally
	t.Load(keyTally, &count)
	last := time.Unix(count.CountedFrom, 0)
	if !h.clock.Proven() && last.Sub(t.Now) > clock.MaxStep {
		return last
	}
	count.CountedFrom = t.Now.Unix()
	t.Save(keyTally, count)
	return t.Now
}

func (h *hub) finish(t *system.Txn, r record, outcome wire.Outcome) {
	replace(t, r, r.finished(outcome, h.countFrom(t).Add(time.Duration(h.TaskRetention))))
}

var expired = wire.Outcome{State: wire.TaskFailed, Error: "TTL expired"}

func (h *hub) runClaim(t *system.Txn, c claim) (out claimed, _ error) {
	room := func() bool { return len(out.Tasks) < c.Limit && t.Written() < stepSize }
	// A task that seems to have expired is neither failed nor handed out until that is sure.
	decided := func(r record) bool { return r.Due >= t.Now.UnixMilli() || h.clock.Passed(time.UnixMilli(r.Due)) }
	for i := 0; i < len(c.Queues) && room(); i++ {
		empty := takeQueued(t, c.Queues[i], decided, func(r record) bool {
			if r.Due < t.Now.UnixMilli() {
				h.finish(t, r, expired)
				return room()
			}
			next := r
			next.State, next.Assignee, next.Holder, next.Queue, next.UpdatedAt = wire.TaskAssigned, c.Agent, c.Holder, "", wire.Seconds(t.Now)
			next.Handed++
			next.Again = t.Now.UnixMilli() + min(time.Duration(h.RedeliverAfter).Milliseconds(), *r.TTL*1000/2)
			replace(t, r, next)
			out.Tasks = append(out.Tasks, listable(next.Task))
			return room()
		})
		if empty {
			out.Empty = append(out.Empty, c.Queues[i])
		}
	}
	return out, nil
}

// listable keeps a task that the first release stored from making a whole reply unreadable.
func listable(task wire.Task) wire.Task {
	task.Payload = wire.Listable(task.Payload)
	return task
}

type update struct {
	wire.TaskUpdate
	ID string
	// Holder is the caller's credential, or empty for an admin.
	Holder string
	// Unseen says that a reply with the task never left. If an earlier one did, it stays its assignee's.
	Unseen bool
}

func (h *hub) runUpdate(t *system.Txn, u update) (out changed, _ error) {
	var r record
	switch {
	case !t.Load(keyTask+u.ID, &r):
		return out, errNotFound
	case u.Holder != "" && u.Holder != r.Holder, u.AgentID != "" && u.AgentID != r.Assignee:
		return out, wire.Errorf(wire.Denied, "the task is %s, and only its assignee or an admin may change it", r.State)
	case r.State.Finished() && reflect.DeepEqual(r.Outcome, u.Outcome), r.State == wire.TaskPending && u.State == wire.TaskPending: // a repeat
	case u.Unseen && r.Handed > 1:
	case r.State.Finished():
		return out, wire.Errorf(wire.Conflict, "the task has %s, which is final", r.State)
	case u.State.Finished():
		h.finish(t, r, u.Outcome)
	case u.State == wire.TaskPending:
		replace(t, r, r.pending())
		out.Raised = []string{r.pending().Queue}
	case r.State == wire.TaskPending:
		return out, wire.Errorf(wire.Conflict, "the task is pending, and only a heartbeat assigns it")
	default: // the assignee has it, and need not be given it again
		next := r
		next.Queue, next.Again = "", 0
		replace(t, r, next)
	}
	return out, nil
}

func runGet(t *system.Txn, id string) (task wire.Task, _ error) {
	if !t.Load(keyTask+id, &task) {
		return task, errNotFound
	}
	return task, nil
}

// TaskQuery asks for tasks, oldest first.
type TaskQuery struct {
	After string
	// Last, unless 0, leaves out all but that many of the newest.
	Last  uint64
	Limit int
	State wire.TaskState // any, if empty
}

// TaskPage is some of them. Next is the After that goes on, or empty at the end.
type TaskPage struct {
	Tasks []wire.Task
	Next  string
}

func runList(t *system.Txn, q TaskQuery) (page TaskPage, _ error) {
	var count tally
	if t.Load(keyTally, &count); q.Last > 0 && q.Last < count.Last {
		q.After = max(q.After, idStart(count.Last-q.Last+1))
	}
	seen, size := 0, 0
	t.Scan(keyTask, q.After+"\x00", func(id string, value []byte) bool {
		var task wire.Task
		if t.Decode(value, &task); q.State == "" || task.State == q.State {
			page.Tasks = append(page.Tasks, listable(task))
		}
		if seen, size = seen+1, size+len(value); seen == stepCount || size >= stepSize || len(page.Tasks) == q.Limit {
			page.Next = id
		}
		return page.Next == ""
	})
	return page, nil
}

func runWaiting(t *system.Txn, from string) (queues []string, _ error) {
	t.Scan(keyQueue, from, func(queue string, _ []byte) bool {
		queues = append(queues, queue)
		return len(queues) < queuesPerPage
	})
	return queues, nil
}

type sweep struct {
	From string
	// Orphans says that the node which ran pools' tasks is no longer the hub's owner.
	Orphans bool
}

// runExpire fails the tasks that are past their ttl, and removes those past retention.
func (h *hub) runExpire(t *system.Txn, _ sweep) (out changed, _ error) {
	var count tally
	t.Load(keyTally, &count)
	seen, last := 0, int64(0)
	t.Scan(keyDue, feed.Number(uint64(count.DueFrom)), func(key string, _ []byte) bool {
		due, id := splitDueKey(key)
		var r record
		if !h.clock.Passed(time.UnixMilli(due)) || !t.Load(keyTask+id, &r) {
			return false
		}
		if r.open() {
			h.finish(t, r, expired)
		} else {
			replace(t, r, record{})
		}
		if seen, last = seen+1, due; seen == stepCount || t.Written() >= stepSize {
			out.ID = id
		}
		return out.ID == ""
	})
	if seen > 0 {
		t.Load(keyTally, &count)
		count.DueFrom = last
		t.Save(keyTally, count)
	}
	return out, nil
}

// redeliveryDue is also true of a time so far ahead that the clock must have been set back since.
func (h *hub) redeliveryDue(held hold, now time.Time) bool {
	wait := time.UnixMilli(held.Again).Sub(now)
	return wait <= 0 || wait > time.Duration(h.RedeliverAfter)+clock.MaxSkew
}

// runReclaim takes tasks back from lost agents. One that a live agent has said nothing
// of is offered to that agent again, and to no other, since it may be at work on it.
func (h *hub) runReclaim(t *system.Txn, s sweep) (out changed, _ error) {
	seen := 0
	t.Scan(keyHeld, s.From+"\x00", func(id string, value []byte) bool {
		var held hold
		var r record
		t.Decode(value, &held)
		lost := h.lost(held.Agent, time.Now()) // silence is measured on the monotonic clock
		overdue := held.Again != 0 && (h.redeliveryDue(held, t.Now) || s.Orphans && strings.HasPrefix(held.Agent, poolPrefix))
		if (lost || overdue) && t.Load(keyTask+id, &r) {
			next := r.pending()
			if !lost {
				next = r
				next.Queue, next.Again = agentQueue+r.Assignee, 0
			}
			replace(t, r, next)
			out.Raised = append(out.Raised, next.Queue)
		}
		if seen++; seen == stepCount || t.Written() >= stepSize {
			out.ID = id
		}
		return out.ID == ""
	})
	return out, nil
}
