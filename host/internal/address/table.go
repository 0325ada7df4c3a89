// Package address is a node's table of which node owns each container. Every
// change is synced to a per-pool WAL before the table shows it, so a node that
// starts knows its routes before it has heard from a peer. The control group has
// the last word.
package address

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
)

// spareRecords is how far past twice its containers a WAL grows before it is rebuilt.
const spareRecords = 4096

// Routes is the table at one moment.
type Routes struct {
	// Pools has an address per container. Those replayed from a WAL have no group,
	// and an epoch that may be too low.
	Pools map[control.PoolID][]control.Address
	// Replaced closes when there are newer Routes.
	Replaced chan struct{}
}

// Table is safe for concurrent use.
type Table struct {
	dir    string // empty in memory
	node   uint64
	logger *slog.Logger
	routes atomic.Pointer[Routes]

	mu      sync.Mutex
	records map[control.PoolID]int // in each sound file
	checked bool                   // against the control group
}

// Open replays the WALs in dir, which may be empty for a node without files.
func Open(dir string, node uint64, logger *slog.Logger) (*Table, error) {
	t := &Table{dir: dir, node: node, logger: logger, records: map[control.PoolID]int{}}
	routes := &Routes{Pools: map[control.PoolID][]control.Address{}, Replaced: make(chan struct{})}
	t.routes.Store(routes)
	if dir == "" {
		return t, nil
	}
	files, err := List(dir)
	for _, f := range files {
		if f.node == node {
			routes.Pools[f.pool] = t.load(f)
		}
	}
	return t, err
}

func (t *Table) load(listed File) (owners []control.Address) {
	f, err := ReadFile(listed.Path)
	if err == nil {
		owners, err = replay(listed.pool, f.Records)
	}
	if err == nil && f.Torn > 0 {
		t.logger.Warn("cutting the torn tail of an address WAL", "file", f.Path, "bytes", f.Torn)
		err = os.Truncate(f.Path, int64(len(f.Records))*RecordSize)
	}
	if err != nil {
		t.logger.Warn("an address WAL is damaged, and will be rebuilt", "file", f.Path, "error", err)
		return nil
	}
	t.records[listed.pool] = len(f.Records)
	return owners
}

// Routes gives the table as it stands.
func (t *Table) Routes() *Routes { return t.routes.Load() }

// Update follows the latest catalog, which must have caught up with the control group.
func (t *Table) Update(latest func() *control.Catalog) {
	t.mu.Lock()
	defer t.mu.Unlock()
	old, catalog := t.Routes(), latest()
	next := &Routes{Pools: make(map[control.PoolID][]control.Address, len(catalog.Pools)), Replaced: make(chan struct{})}
	changed := len(old.Pools) != len(catalog.Pools)
	for _, p := range catalog.Pools {
		if next.Pools[p.ID] = p.Containers; !slices.Equal(old.Pools[p.ID], p.Containers) {
			changed = true
			t.log(p.ID, old.Pools[p.ID], p.Containers)
		}
	}
	for id := range old.Pools {
		if next.Pools[id] == nil {
			changed = true
			t.remove(id)
		}
	}
	if t.checked = true; changed {
		t.routes.Store(next)
		close(old.Replaced)
	}
}

// log brings a pool's WAL up to date. If the disk won't have it, routing goes on,
// and the next change rebuilds the file.
func (t *Table) log(pool control.PoolID, old, next []control.Address) {
	if t.dir == "" {
		return
	}
	path := filepath.Join(t.dir, fileName(pool, t.node))
	count, sound := t.records[pool]
	if sound && !t.checked && !couldLead(old, next) {
		t.logger.Warn("an address WAL disagrees with the cluster, and is rebuilt", "file", path)
		sound = false
	}
	rebuild := !sound || count > 2*len(next)+spareRecords
	if rebuild {
		old, count = nil, 0
	}
	var records []Record
	now := time.Now()
	for i, address := range next {
		r := Record{Time: now, Pool: pool, Container: uint32(i), New: uint32(address.Node)}
		if i < len(old) {
			r.Old = uint32(old[i].Node)
		}
		if r.Old != r.New {
			records = append(records, r)
		}
	}
	if t.records[pool] = count + len(records); len(records) == 0 {
		return
	}
	if err := write(path, records, rebuild); err != nil {
		t.logger.Warn("can't write an address WAL", "error", err)
		delete(t.records, pool)
	}
}

// couldLead reports whether replayed owners are merely behind the real ones.
func couldLead(replayed, real []control.Address) bool {
	for i, at := range replayed {
		if i >= len(real) || at.Epoch > real[i].Epoch || at.Epoch == real[i].Epoch && at.Node != real[i].Node {
			return false
		}
	}
	return true
}

func (t *Table) remove(pool control.PoolID) {
	delete(t.records, pool)
	if t.dir == "" {
		return
	}
	if err := os.Remove(filepath.Join(t.dir, fileName(pool, t.node))); err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.logger.Warn("can't remove a deleted pool's address WAL", "error", err)
	}
}
