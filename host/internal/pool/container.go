package pool

import (
	"context"
	"strings"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// mailboxWait is the longest that a call waits for its turn.
const mailboxWait = 30 * time.Second

// container is one shard of a pool. It has no goroutine: callers queue for its
// turn, in order, and each runs the guest itself.
type container struct {
	pool   *Pool
	number int
	id     containerID
	group  *replica.Group

	turn     chan struct{}
	waiting  atomic.Int32
	lastUsed atomic.Int64           // by Runtime.uptime
	heldBack atomic.Pointer[string] // why it runs an older version

	backlog    atomic.Pointer[container] // made at first use
	outbox     atomic.Pointer[outbox]    // that of the last claim
	deliveries chan struct{}             // a token for each request of the host's that waits for the turn
	chores     chan struct{}             // a token for each chore that waits for the turn
	alarm      alarm
	failing    failing
	counting   atomic.Bool // its stored bytes are being counted

	letters, letterBytes atomic.Int64

	// These belong to whoever has the turn.
	address control.Address // the one that ledger was claimed for
	joined  int             // the nodes that guest has been told of
	permit  permit
	ledger  *ledger
	guest   *guest
	serving *release  // the one that guest was started for
	retryAt time.Time // when a held-back guest tries serving again
}

func (c *container) tryEnter() bool {
	select {
	case c.turn <- struct{}{}:
		return true
	default:
		return false
	}
}

// enter waits in the mailbox for the turn.
func (c *container) enter(ctx context.Context) error {
	if c.tryEnter() {
		return nil
	}
	defer c.waiting.Add(-1)
	if size := c.pool.runtime.config.MailboxSize; int(c.waiting.Add(1)) > size {
		return wire.Errorf(wire.Overloaded, "container %d of pool %s already has %d calls waiting; try again shortly", c.number, c.pool.name, size)
	}
	return c.await(ctx, c.turn)
}

// enterBehind waits for the turn apart from the mailbox. Only as many as the line has room for wait among the calls,
// and the others behind those.
func (c *container) enterBehind(ctx context.Context, line chan struct{}) error {
	if c.tryEnter() {
		return nil
	}
	if err := c.await(ctx, line); err != nil {
		return err
	}
	defer func() { <-line }()
	return c.await(ctx, c.turn)
}

// await puts a token into the turn or a line.
func (c *container) await(ctx context.Context, place chan<- struct{}) error {
	patience := time.NewTimer(mailboxWait)
	defer patience.Stop()
	select {
	case place <- struct{}{}:
		return nil
	case <-patience.C:
		return wire.Errorf(wire.Overloaded, "container %d of pool %s was busy for %s; the call did not run", c.number, c.pool.name, mailboxWait)
	case <-ctx.Done():
		return wire.Errorf(wire.Unavailable, "the call was cancelled before it ran: %v", ctx.Err())
	}
}

func (c *container) leave() {
	c.permit.end()
	if c.guest != nil && c.guest.broken {
		c.evict()
	}
	<-c.turn
	// A pool that closed meanwhile found this container busy and left its guest.
	if c.pool.current.Load() == nil {
		c.evictIfIdle()
	}
}

// detach takes the guest, if there is one, away from the container.
func (c *container) detach() *guest {
	g := c.guest
	if g != nil {
		c.guest, c.serving = nil, nil
		c.pool.runtime.residents.remove(c)
	}
	return g
}

func (c *container) evict() {
	if g := c.detach(); g != nil {
		g.close()
	}
}

// unregister forgets all that this node knew as the container's owner.
func (c *container) unregister() {
	c.evict()
	c.ledger = nil
	c.heldBack.Store(nil)
}

func (c *container) evictIfIdle() {
	if c.tryEnter() {
		c.evict()
		<-c.turn
	}
}

// call runs one call of the plugin's, or a peek.
func (c *container) call(ctx context.Context, call Call) (Reply, error) {
	var r receipt
	if call.ID != "" {
		r = newReceipt(c.id, call)
	}
	return c.run(ctx, call, func() (Reply, write, error) { return c.execute(ctx, call, r) })
}

// run does a call's work in its turn, then waits at the gate while the next runs.
func (c *container) run(ctx context.Context, call Call, work func() (Reply, write, error)) (Reply, error) {
	reply, held, err := c.takeTurn(ctx, call, work)
	if gateErr := held.wait(ctx); gateErr != nil {
		return Reply{}, gateErr
	}
	return reply, err
}

func (c *container) takeTurn(ctx context.Context, call Call, work func() (Reply, write, error)) (Reply, gate, error) {
	var err error
	if call.Parcels {
		err = c.enterBehind(ctx, c.deliveries)
	} else {
		err = c.enter(ctx)
	}
	if err != nil {
		return Reply{}, gate{}, err
	}
	defer c.leave()
	if err := c.openLedger(ctx); err != nil {
		return Reply{}, gate{}, err
	}
	if err := c.checkNotStale(call); err != nil {
		return Reply{}, gate{}, err
	}
	reply, w, err := work()
	if err != nil && ctx.Err() != nil {
		return Reply{}, gate{}, err // nobody listens, and nothing was written
	}
	// An error waits at the gate too: its text may tell of what the call read.
	return reply, c.commit(w), err
}

// checkNotStale refuses a forwarded call that has waited too long for its turn. The ledger must be open.
func (c *container) checkNotStale(call Call) error {
	if call.Epoch != 0 && call.Epoch != c.address.Epoch {
		return ErrMoved
	}
	if !call.NotAfter.IsZero() && time.Now().After(call.NotAfter) {
		return wire.Errorf(wire.Unavailable, "the call was held up for too long on its container's node, and did not run")
	}
	return nil
}

func (c *container) openLedger(ctx context.Context) error {
	if c.pool.current.Load() == nil {
		return c.pool.closedError()
	}
	if at := c.pool.Owner(c.number); c.ledger == nil || c.ledger.void() || at != c.address {
		if c.unregister(); at.Node != c.pool.runtime.config.Node {
			return ErrMoved
		}
		if at != c.address { // another owner may have made attempts since
			c.failing.forgetAll()
		}
		c.address = at
		if err := c.claim(ctx); err != nil {
			c.ledger = nil
			return err
		}
	}
	return c.ledger.awaitRoom(ctx)
}

// claim makes the container's ledger, and reads what the owner keeps of it in memory.
func (c *container) claim(ctx context.Context) (err error) {
	release := func(bytes int64) { c.pool.runtime.uncommitted.Release(c.pool.name, bytes) }
	c.ledger, err = claim(ctx, c.group, c.id, c.address.Epoch, release)
	if err != nil {
		return err
	}
	letters, err := c.newPost().letterTally()
	if err != nil {
		return err
	}
	c.noticeLetters(letters)
	if err := c.completeCount(); err != nil {
		return err
	}
	return c.findChores()
}

// execute gives a call's reply and the write to commit for it.
func (c *container) execute(ctx context.Context, call Call, r receipt) (Reply, write, error) {
	if call.Peek {
		reply, err := c.peek(call.Input)
		return reply, write{}, err
	}
	if call.ID != "" {
		if output, found, err := r.find(c.ledger.reader()); found || err != nil {
			return Reply{Output: output, Replayed: found}, write{}, err
		}
	}
	if !call.Deadline.IsZero() && !time.Now().Before(call.Deadline) {
		return Reply{}, write{}, wire.Errorf(wire.PluginTimeout, "no time was left for the call, and it did not run")
	}
	if err := c.prepare(ctx); err != nil {
		return Reply{}, write{}, err
	}
	result, err := c.guest.invoke(call.Callback, call, c.ledger.reader())
	if err != nil {
		return Reply{}, write{}, err
	}
	if !result.handled && call.Callback != abi.Call {
		return Reply{}, write{}, c.noCallback(call.Callback)
	} else if !result.handled {
		return Reply{}, write{}, c.noMethod(call.Method, result.output)
	}
	// A call that wrote nothing can simply run again when an entry node repeats it.
	reply := Reply{Output: result.output, Rerouted: result.rerouted}
	if result.changes == nil && (call.ID == "" || call.Generated || result.rerouted) {
		return reply, write{}, nil
	}
	if refusal := c.group.Writable(); refusal != nil {
		storedReply := 0
		if call.ID != "" {
			storedReply = len(result.output)
		}
		result.changes, err = admitOnLowDisk(result.changes, c.ledger.reader(), storedReply, refusal)
		if err != nil {
			c.evict() // its memory may reflect the writes
			return Reply{}, write{}, err
		}
		if result.changes == nil {
			return reply, write{}, nil
		}
	}
	if call.ID != "" {
		if result.changes == nil {
			result.changes = &store.Batch{}
		}
		retention := receiptRetention
		if call.Generated { // the last repeat is sent after one such time, and starts within another
			retention = 2*(c.pool.runtime.config.RetryTimeout+c.pool.Timeout()) + maxClockSkew
		}
		r.write(result.changes, result.output, c.pool.runtime.Now(), retention)
	}
	w, err := c.reserve(ctx, result.changes, true)
	if err != nil {
		return Reply{}, write{}, err
	}
	return reply, w, nil
}

func (c *container) noMethod(method string, known []byte) error {
	hint := ""
	if len(known) > 0 {
		hint = "; it has: " + strings.Join(strings.FieldsFunc(clip(string(known)), func(r rune) bool { return r == ',' || r == ' ' }), ", ")
	}
	return wire.Errorf(wire.NotFound, "pool %s has no method %q%s", c.pool.name, method, hint)
}
