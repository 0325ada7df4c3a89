// Package audit keeps the trail of who changed what.
package audit

import (
	"context"
	"fmt"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	kept    = 100_000
	maxPage = 1000
	// patience is how long a change waits for its entry. It outlasts a failover.
	patience = 5 * time.Second

	keyLast  = "n"
	keyEntry = "e" // + number
)

// Trail is one node's end of it.
type Trail struct {
	*system.Container
	put  system.Func[wire.AuditEntry, uint64]
	list system.Func[query, []wire.AuditEntry]
}

// New makes a Trail.
func New(on system.Host) *Trail {
	c := on.Container(control.AuditPool)
	return &Trail{c, system.Method(c, "put", runPut), system.Method(c, "list", runList)}
}

func runPut(t *system.Txn, e wire.AuditEntry) (uint64, error) {
	if e.Seq == 0 {
		t.Load(keyLast, &e.Seq)
		e.Seq++
		if t.Save(keyLast, e.Seq); e.Seq > kept {
			t.Delete(keyEntry + feed.Number(e.Seq-kept))
		}
	}
	t.Save(keyEntry+feed.Number(e.Seq), e)
	return e.Seq, nil
}

// Begin records a change before it is made, so that a crash can't hide it, and gives the
// function that adds its outcome. If the trail can't be written, as on a full disk, the
// change goes ahead and is only in the node's log: it may be the one that mends things.
func (a *Trail) Begin(actor, source, action string) (finish func(detail string, err error)) {
	e := wire.AuditEntry{
		Time: a.Router.Pools.Now().UTC(), Node: a.Router.Node, Actor: actor, Source: source,
		Action: fmt.Sprintf("%.300s", action), Outcome: "unknown",
	}
	write := func() (err error) {
		if err = a.Router.Isolated(); err == nil {
			ctx, cancel := context.WithTimeout(context.Background(), patience)
			defer cancel()
			e.Seq, err = a.put(system.OnBehalfOf(ctx, actor), e)
		}
		return err
	}
	unrecorded := write()
	return func(detail string, err error) {
		if e.Outcome, e.Detail = "ok", fmt.Sprintf("%.500s", detail); err != nil {
			e.Outcome, e.Detail = string(wire.CodeOf(err)), ""
		}
		if unrecorded == nil || err == nil {
			unrecorded = write()
		}
		facts := []any{"actor", e.Actor, "source", e.Source, "action", e.Action, "outcome", e.Outcome, "detail", e.Detail}
		if unrecorded != nil {
			a.Logger.Warn("a change is not in the audit trail", append(facts, "error", unrecorded)...)
		} else {
			a.Logger.Info("audit", facts...)
		}
	}
}

type query struct {
	After *uint64
	Limit int
}

// List gives the entries past one, or the last if after is nil.
func (a *Trail) List(ctx context.Context, after *uint64, limit int) (wire.Audit, error) {
	entries, err := a.list(ctx, query{after, min(limit, maxPage)})
	return wire.Audit{Entries: append([]wire.AuditEntry{}, entries...)}, err
}

func runList(t *system.Txn, q query) (entries []wire.AuditEntry, _ error) {
	var last uint64
	if t.Load(keyLast, &last); q.After == nil {
		q.After = new(last - min(last, uint64(q.Limit)))
	}
	t.Scan(keyEntry, feed.Number(*q.After)+"\x00", func(_ string, value []byte) bool {
		entries = append(entries, wire.AuditEntry{})
		t.Decode(value, &entries[len(entries)-1])
		return len(entries) < q.Limit
	})
	return entries, nil
}
