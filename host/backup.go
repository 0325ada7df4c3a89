package host

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/meshhost/meshhost/host/internal/backup"
	"github.com/meshhost/meshhost/host/internal/datadir"
)

// Backup describes one. Loss is what a salvage could not vouch for in one group.
type (
	Backup = backup.Manifest
	Loss   = backup.Loss
)

// VerifyBackup reads a whole backup, and describes it if it is sound.
func VerifyBackup(r io.Reader) (Backup, error) { return backup.Verify(r) }

// Restore makes config's data folder, which must be new, that of a cluster of one with
// a backup's state. It reads the backup twice, and writes nothing unless that is sound.
func Restore(config Config, from io.ReadSeeker) (taken Backup, err error) {
	if config, err = config.withDefaults(); err != nil {
		return taken, err
	}
	if taken, err = backup.Verify(from); err != nil {
		return taken, err
	}
	dir, err := datadir.Open(config.Data)
	if err != nil {
		return taken, err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	for _, name := range []string{storeFolder, markFile, memberFile, peersFile} {
		used, err := exists(dir.Path(name))
		if err != nil {
			return taken, err
		}
		if used {
			return taken, fmt.Errorf("%s has been a node's data folder; restore into a new one", config.Data)
		}
	}
	if _, err := from.Seek(0, io.SeekStart); err != nil {
		return taken, err
	}
	if err := config.fill(dir.Path(restoringFolder), from); err != nil {
		return taken, err
	}
	return taken, datadir.Rename(dir.Path(restoringFolder), dir.Path(storeFolder))
}

func (c Config) fill(folder string, from io.Reader) (err error) {
	if err := os.RemoveAll(folder); err != nil {
		return err
	}
	db, err := c.openBadger(folder, "")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	taken, err := backup.Restore(from, db)
	if err != nil {
		return err
	}
	self, err := readIdentity(db)
	if err != nil {
		return err
	}
	self.Cluster, self.Node, self.DataGroups, self.Replicas, self.Generation = rand.Text(), 1, taken.DataGroups, taken.Replicas, 1
	return self.save(db)
}

// Salvage writes a backup of the most that the data folders of some stopped nodes hold
// between them, for a cluster that has lost its quorum for good. config gives the key file.
func Salvage(config Config, folders []string, to io.Writer) (_ []Loss, err error) {
	if config, err = config.withDefaults(); err != nil {
		return nil, err
	}
	var survivors []backup.Survivor
	cluster := ""
	for _, folder := range folders {
		if _, err := os.Stat(filepath.Join(folder, storeFolder)); err != nil {
			return nil, fmt.Errorf("%s is not the data folder of a node: %w", folder, err)
		}
		dir, err := datadir.Open(folder)
		if err != nil {
			return nil, err
		}
		defer dir.Close()
		db, err := config.openBadger(dir.Path(storeFolder), dir.Path(markFile))
		if err != nil {
			return nil, err
		}
		defer db.Close()
		self, err := readIdentity(db)
		if err != nil {
			return nil, err
		}
		if self.Node == 0 {
			continue // its node was still waiting to join, so the store holds nothing
		}
		cluster = cmp.Or(cluster, self.Cluster)
		if self.Cluster != cluster {
			return nil, fmt.Errorf("%s is of another cluster than the folders before it", folder)
		}
		survivor := backup.Survivor{Store: db, Node: self.Node}
		if self.Node == 1 {
			survivor.Founded = 1 + self.DataGroups
		}
		survivors = append(survivors, survivor)
	}
	if len(survivors) == 0 {
		return nil, errors.New("name the data folders that are left; at least one must hold a member's data")
	}
	return backup.Salvage(survivors, to)
}
