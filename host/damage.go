package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/store"
)

// ErrRebuild is in the error of a node that stopped because its data is not whole. The
// next start on its folder puts that aside, and takes its place in the cluster as a new node.
var ErrRebuild = errors.New("this node must be rebuilt from its peers")

// The files of a data folder beside its store.
const (
	storeFolder     = "store"
	markFile        = "store.mark"
	restoringFolder = "store.restoring"
	// damagedFolder is a store that is set aside until the node has been rebuilt.
	damagedFolder = "store.damaged"
	// condemnedFile says why a node gave up the cluster that it had founded. The next start moves
	// that store to abandonedFolder. No peer has a copy of it, so the node never removes it.
	condemnedFile   = "store.condemned"
	abandonedFolder = "store.abandoned"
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

// exists tells a missing file from one that can't be looked at.
func exists(path string) (bool, error) {
	_, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// openStore never gives a store that is damaged. If the node has peers, it gives a new one, with
// which the node joins them, and notes the old one in record. Any other failure changes nothing.
func (n *Node) openStore(dir *datadir.Dir, record *pb.Membership) (*store.Badger, error) {
	restoring, err := exists(dir.Path(restoringFolder))
	if err != nil {
		return nil, err
	}
	if restoring {
		return nil, fmt.Errorf("a restore into %s was cut short; run it again", dir.Path())
	}
	if err := n.abandonIfCondemned(dir, record); err != nil {
		return nil, err
	}
	db, err := n.config.openBadger(dir.Path(storeFolder), dir.Path(markFile))
	if !errors.Is(err, store.ErrDamaged) {
		return db, err
	}
	if len(record.GetPeers()) == 0 && len(n.config.Join) > 0 {
		return nil, fmt.Errorf("%w\nThis folder names no peers to be rebuilt from. Keep it. If the cluster in --join has the data, "+
			"start the node on a new folder. Only if no node has, restore a backup with `meshhost restore`", err)
	}
	if len(record.GetPeers()) == 0 {
		return nil, fmt.Errorf("%w\nThis node has no peers to be rebuilt from. Keep its folder, and restore a backup into a new one with `meshhost restore`", err)
	}
	name, nameErr := unusedName(dir, damagedFolder)
	if nameErr != nil {
		return nil, errors.Join(err, nameErr)
	}
	n.config.Logger.Error("the node's data is not whole, so it is put aside and the node joins again as a new one", "cause", err, "kept", dir.Path(name))
	retireID(record)
	if !slices.Contains(record.GetSetAside(), name) {
		record.SetAside = append(record.SetAside, name)
	}
	if err := setAside(dir, record, name); err != nil {
		return nil, err
	}
	return n.config.openBadger(dir.Path(storeFolder), dir.Path(markFile))
}

// retireID notes that the folder no longer has the data of its node.
func retireID(record *pb.Membership) {
	if record.GetNode() != 0 {
		record.FormerNodes = append(record.FormerNodes, record.GetNode())
		record.Node = 0
	}
}

// unusedName gives base, with a number if an earlier store is still set aside under that name.
func unusedName(dir *datadir.Dir, base string) (string, error) {
	name := base
	for number := 2; ; number++ {
		taken, err := exists(dir.Path(name))
		if !taken {
			return name, err
		}
		name = fmt.Sprintf("%s.%d", base, number)
	}
}

// setAside renames the store, and removes only what is derived from it. It can be cut short at any step, and run again.
func setAside(dir *datadir.Dir, record *pb.Membership, name string) error {
	if err := writeMemberFile(dir, record); err != nil {
		return err
	}
	err := datadir.Rename(dir.Path(storeFolder), dir.Path(name))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("set the store aside: %w", err)
	}
	if err := os.RemoveAll(dir.Path(walFolder)); err != nil {
		return fmt.Errorf("remove the address WAL: %w", err)
	}
	return os.RemoveAll(dir.Path(markFile))
}

// isRebuilt reports whether the cluster has all that the folder's earlier stores held. It has, once
// their ids are removed, because a removal ends only when every group has replaced the node.
func isRebuilt(record *pb.Membership, catalog *control.Catalog) bool {
	stillMember := func(id uint64) bool { return catalog.Member(id) == nil || !catalog.Member(id).Removed }
	former := record.GetFormerNodes()
	return len(former) > 0 && !slices.ContainsFunc(former, stillMember) && catalog.Member(record.GetNode()).Joined > 0
}

func (n *Node) removeSetAside(dir *datadir.Dir, names []string) error {
	for _, name := range names {
		if !strings.HasPrefix(name, damagedFolder) || strings.ContainsAny(name, `/\`) {
			continue // the member file was altered
		}
		if err := os.RemoveAll(dir.Path(name)); err != nil {
			return err
		}
		n.config.Logger.Info("the node has been rebuilt, so its damaged store is removed", "folder", dir.Path(name))
	}
	return nil
}

// noticeClaim is told when a member of another cluster, with the same secret, takes this node for its peer.
// A node that has founded a cluster and never used it has most likely lost its disk, so it joins that other one.
// It joins as a new node: the member that had this address may be alive elsewhere.
func (n *Node) noticeClaim(dir *datadir.Dir, catalog *control.Catalog, id uint64, by peer.Identity) {
	if len(catalog.Members) != 1 || n.failing.Err() != nil {
		return
	}
	claim := fmt.Sprintf("the node at %s knows this address as node %d of its cluster", by.Address, id)
	n.firstClaim.Do(func() {
		if catalog.Revision > 0 || len(catalog.Credentials) > 0 || dir == nil {
			n.config.Logger.Error(claim + ", but this node has a cluster of its own. If it founded that after losing its disk, " +
				"take a backup of it, and start the node with --join on a new data folder. --bootstrap-expect prevents this")
			return
		}
		cause := fmt.Errorf("the data folder was wiped: %s", claim)
		n.fail(errors.Join(cause, condemn(dir, cause, by)))
	})
}

// condemn has the next start abandon the store and join a peer's cluster. It gives ErrRebuild if that is arranged.
func condemn(dir *datadir.Dir, cause error, by peer.Identity) error {
	if err := writeMemberFile(dir, &pb.Membership{Cluster: by.Cluster, Peers: []string{by.Address}}); err != nil {
		return err
	}
	if err := datadir.ReplaceFile(dir.Path(condemnedFile), []byte(cause.Error())); err != nil {
		return err
	}
	return ErrRebuild
}

func (n *Node) abandonIfCondemned(dir *datadir.Dir, record *pb.Membership) error {
	cause, err := os.ReadFile(dir.Path(condemnedFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	name, err := unusedName(dir, abandonedFolder)
	if err != nil {
		return err
	}
	n.config.Logger.Warn("the node leaves the unused cluster that it had founded, and joins its peers", "cause", string(cause), "kept", dir.Path(name))
	record.Node = 0 // format 1 guessed one from the address
	if err := setAside(dir, record, name); err != nil {
		return err
	}
	// The token was made for the abandoned cluster. Without it, the node takes that of the one which it joins.
	if err := os.RemoveAll(dir.Path("token")); err != nil {
		return err
	}
	return os.Remove(dir.Path(condemnedFile))
}
