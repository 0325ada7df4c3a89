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

	mu         sync.Mutex
	batches    uint64 // committed so far
	open, sent *batch
	err        error
}

// batch is the writes of calls that commit together.
type batch struct {
	changes *store.Batch
	done    chan struct{}
	err     error
}

// claim makes this node the container's one writer in that epoch.
func claim(ctx context.Context, group *replica.Group, id containerID, epoch uint64) (*ledger, error) {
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
	return &ledger{group: group, id: id, epoch: epoch, batches: h.batches}, nil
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

// append takes over a call's changes, which may be nil, and gives the gate at
// which its reply waits.
func (l *ledger) append(changes *store.Batch) gate {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.err != nil:
		return gate{err: l.err}
	case changes == nil || changes.Len() == 0:
		if l.open != nil {
			return gate{batch: l.open}
		}
		return gate{batch: l.sent, confirm: l}
	case l.open != nil:
		for c := range changes.All() {
			l.open.changes.Add(c)
		}
		return gate{batch: l.open}
	}
	b := &batch{changes: changes, done: make(chan struct{})}
	if l.open = b; l.sent == nil {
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
		l.sent.err = err
		close(l.sent.done)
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
		l.open.err = err
		close(l.open.done)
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
