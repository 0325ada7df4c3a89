package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/store"
)

// ErrRebuild is in the error of a node that stopped because its data is not whole. The
// next start on its folder puts that aside, and takes its place in the cluster as a new node.
var ErrRebuild = errors.New("this node must be rebuilt from its peers")

// The files of a data folder beside its store.
const (
	storeFolder = "store"
	markFile    = "store.mark"
	// peersFile has the node's id, and then the addresses of the others, for when the store can't tell.
	peersFile = "peers"
	// damagedFile has the cause for which a running node gave up on its store.
	damagedFile     = "store.condemned"
	damagedFolder   = "store.damaged"
	restoringFolder = "store.restoring"
)

// key gives nil for a store that is not encrypted.
func (c Config) key() ([]byte, error) {
	if c.KeyFile == "" {
		return nil, nil
	}
	key, err := document.ReadKey(c.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("key_file: %w", err)
	}
	return key, nil
}

func (c Config) openBadger(dir, mark string) (*store.Badger, error) {
	key, err := c.key()
	if err != nil {
		return nil, err
	}
	return store.OpenBadger(store.BadgerOptions{Dir: dir, Mark: mark, Key: key, MinFree: int64(c.MinFreeDisk), Logger: c.Logger})
}

// openStore never gives a store that is damaged. If the node has peers, it gives a new one, with which it joins them.
func (n *Node) openStore(dir *datadir.Dir) (db *store.Badger, err error) {
	if _, err := os.Stat(dir.Path(restoringFolder)); err == nil {
		return nil, fmt.Errorf("a restore into %s was cut short; run it again", dir.Path())
	}
	peers, _ := os.ReadFile(dir.Path(peersFile)) // a node that was always alone has none
	if fields := strings.Fields(string(peers)); len(fields) > 1 {
		n.former, _ = strconv.ParseUint(fields[0], 10, 64) // without it, the address tells
		n.formerPeers = fields[1:]
	}
	if cause, missing := os.ReadFile(dir.Path(damagedFile)); missing == nil {
		err = fmt.Errorf("%w: %s", store.ErrDamaged, cause)
	} else {
		db, err = n.config.openBadger(dir.Path(storeFolder), dir.Path(markFile))
	}
	if !errors.Is(err, store.ErrDamaged) {
		return db, err
	} else if n.formerPeers == nil {
		return nil, fmt.Errorf("%w\nThis node has no peers to be rebuilt from. Restore a backup into a new folder with `meshhost restore`", err)
	}
	n.config.Logger.Error("the node's data is not whole, so it is put aside and the node joins again as a new one", "cause", err, "kept", dir.Path(damagedFolder))
	if err := setAside(dir); err != nil {
		return nil, err
	}
	return n.config.openBadger(dir.Path(storeFolder), dir.Path(markFile))
}

// setAside can be cut short at any step, and run again.
func setAside(dir *datadir.Dir) error {
	if _, err := os.Stat(dir.Path(storeFolder)); err == nil {
		if err := cmp.Or(os.RemoveAll(dir.Path(damagedFolder)), datadir.Rename(dir.Path(storeFolder), dir.Path(damagedFolder))); err != nil {
			return err
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return cmp.Or(os.RemoveAll(dir.Path(walFolder)), os.RemoveAll(dir.Path(markFile)), os.RemoveAll(dir.Path(damagedFile)))
}

// condemn stops a node whose store has turned out not to be whole.
func (n *Node) condemn(dir *datadir.Dir, cause error) {
	if dir != nil && n.failing.Err() == nil {
		cause = errors.Join(cause, datadir.ReplaceFile(dir.Path(damagedFile), []byte(cause.Error())), ErrRebuild)
	}
	n.fail(cause)
}

// noticeClaim is told when a member of another cluster, with the same secret, takes this
// node for its peer. If this one has only just founded its own, its folder was wiped.
func (n *Node) noticeClaim(dir *datadir.Dir, founds bool, catalog *control.Catalog, id uint64, by string) {
	if !founds || len(catalog.Members) > 1 || len(catalog.Modules)+len(catalog.Pools) > 0 || n.failing.Err() != nil {
		return
	}
	cause := fmt.Errorf("the data folder was wiped: the node at %s knows this address as node %d of its cluster", by, id)
	if dir != nil {
		cause = errors.Join(cause, datadir.ReplaceFile(dir.Path(peersFile), fmt.Appendf(nil, "%d\n%s\n", id, by)), os.RemoveAll(dir.Path("token")))
	}
	n.condemn(dir, cause)
}

// notePeers keeps the peers file up to date until ctx ends.
func (n *Node) notePeers(ctx context.Context, dir *datadir.Dir, m membership) {
	for written := []string(nil); dir != nil && ctx.Err() == nil; {
		catalog, lines := m.control.Catalog(), []string{strconv.FormatUint(m.Node, 10)}
		for _, member := range catalog.Present() {
			if member.ID != m.Node {
				lines = append(lines, member.Address)
			}
		}
		if len(catalog.Members) > 1 && !slices.Equal(lines, written) {
			if err := datadir.ReplaceFile(dir.Path(peersFile), []byte(strings.Join(lines, "\n")+"\n")); err == nil { // or at the next change
				written = lines
			}
		}
		select {
		case <-catalog.Replaced():
		case <-ctx.Done():
		}
	}
}
