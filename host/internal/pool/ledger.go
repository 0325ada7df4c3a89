package pool

import (
	"context"
	"sync"

	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// openBatchSize is where calls wait for the disk instead of joining the open batch.
const openBatchSize = 2 << 20

// ledger is an owner's writes that are not committed yet: one batch in the log,
// and one that later calls join meanwhile. Once a batch fails the ledger is
// void, and so is every instance that read through it.
type ledger struct {
	group *replica.Group
	id    containerID
	epoch uint64
	// release gives back what a write has reserved.
	release func(bytes int64)

	mu         sync.Mutex
	stored     storedCount
	batches    uint64 // committed so far
	open, sent *batch
	err        error
}

// batch is the writes of calls that commit together.
type batch struct {
	changes  *store.Batch
	reserved int64
	done     chan struct{}
	err      error
}

func (l *ledger) finish(b *batch, err error) {
	b.err = err
	close(b.done)
	l.release(b.reserved)
}

// claim makes this node the container's one writer in that epoch.
func claim(ctx context.Context, group *replica.Group, id containerID, epoch uint64, release func(int64)) (*ledger, error) {
	// Beside other nodes it is always proposed, as that also settles any batch
	// of this node's whose outcome is open. Alone, none can be.
	alone := len(group.Voters()) == 1
	h, err := readHead(group, id)
	if err == nil && (h.epoch != epoch || !alone) {
		if _, err = group.Propose(ctx, encodeClaim(id, epoch)); err == nil {
			h, err = readHead(group, id)
		} else if wire.CodeOf(err) == wire.OutcomeUnknown { // of the claim: the call has not run
			err = wire.Errorf(wire.Unavailable, "claiming the container: %v", err)
		}
	}
	if err != nil {
		return nil, err
	}
	stored, err := readStoredCount(group, id)
	if err != nil {
		return nil, err
	}
	return &ledger{group: group, id: id, epoch: epoch, release: release, batches: h.batches, stored: stored}, nil
}

// storedBytes gives the container's count with all writes so far, and whether it is complete.
func (l *ledger) storedBytes() (bytes int64, complete bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stored.bytes, l.stored.complete
}

// completeCount adds the bytes that the container had when it was claimed.
func (l *ledger) completeCount(before int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stored = storedCount{bytes: l.stored.bytes + before, complete: true, unsaved: true}
}

// void reports whether a batch has failed.
func (l *ledger) void() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.err != nil
}

// reader gives the state with all writes so far. It holds until the next append.
func (l *ledger) reader() store.Reader {
	l.mu.Lock()
	defer l.mu.Unlock()
	var state store.Reader = l.group
	for _, b := range [...]*batch{l.sent, l.open} {
		if b != nil {
			state = store.Overlay{Changes: b.changes, Base: state}
		}
	}
	return state
}

// awaitRoom holds a call back while the open batch is full.
func (l *ledger) awaitRoom(ctx context.Context) error {
	l.mu.Lock()
	b := l.open
	full := b != nil && b.changes.Size() >= openBatchSize
	l.mu.Unlock()
	if full {
		select {
		case <-b.done:
		case <-ctx.Done():
			return wire.Errorf(wire.Unavailable, "gave up waiting for earlier writes to commit: %v", ctx.Err())
		}
	}
	return nil
}

// append takes over a call's write, which may be empty, and gives the gate at
// which its reply waits.
func (l *ledger) append(w write) gate {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.err != nil:
		l.release(w.reserved)
		return gate{err: l.err}
	case w.changes == nil && l.open != nil:
		return gate{batch: l.open}
	case w.changes == nil:
		return gate{batch: l.sent, confirm: l}
	}
	l.stored.bytes += w.growth
	l.stored.unsaved = l.stored.unsaved || w.growth != 0
	l.stored.save(w.changes, l.id)
	if l.open != nil {
		l.open.changes.AddAll(w.changes)
		l.open.reserved += w.reserved
		return gate{batch: l.open}
	}
	b := &batch{changes: w.changes, reserved: w.reserved, done: make(chan struct{})}
	l.open = b
	if l.sent == nil {
		l.submit()
	}
	return gate{batch: b}
}

func (l *ledger) submit() {
	if err := l.group.Submit(l); err != nil {
		l.fail(err)
	}
}

// Encode implements replica.Proposal by sealing the open batch.
func (l *ledger) Encode() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sent, l.open = l.open, nil
	return encodeBatch(l.id, head{epoch: l.epoch, batches: l.batches}, l.sent.changes)
}

// Done implements replica.Proposal.
func (l *ledger) Done(result any, err error) {
	if refusal, ok := result.(error); ok {
		err = refusal
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sent != nil {
		l.finish(l.sent, err)
		l.sent = nil
	}
	if err != nil {
		l.fail(err)
		return
	}
	if l.batches++; l.open != nil {
		l.submit()
	}
}

// fail voids the ledger. The open batch never reached the log. Its calls still
// share an unknown outcome, as one may be the repeat of a call that was sent.
func (l *ledger) fail(err error) {
	l.err = err
	if l.open != nil {
		l.finish(l.open, err)
		l.open = nil
	}
}

// gate holds a reply until all that its call wrote or read is durable, and the
// node is known to have owned the container after the call began. The commit of
// a batch that was still open proves both; otherwise a ReadIndex round confirms.
type gate struct {
	batch   *batch
	confirm *ledger
	err     error
}

func (g gate) wait(ctx context.Context) error {
	if g.batch != nil {
		select {
		case <-g.batch.done:
			g.err = g.batch.err
		case <-ctx.Done():
			return wire.Errorf(wire.OutcomeUnknown, "gave up waiting for the call to commit: %v", ctx.Err())
		}
	}
	l := g.confirm
	if g.err != nil || l == nil {
		return g.err
	}
	if err := l.group.Barrier(ctx); err != nil {
		return err
	}
	h, err := readHead(l.group, l.id)
	if err == nil && h.epoch != l.epoch {
		return ErrMoved
	}
	return err
}
