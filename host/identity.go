package host

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/meshhost/meshhost/host/internal/store"
)

// identityKey lies outside the key spaces of the Raft groups.
const identityKey = "node"

// identity is what a node keeps about itself. Node is 0 until it has founded or joined a cluster.
type identity struct {
	Cluster string `json:"cluster"`
	Node    uint64 `json:"node"`
	// DataGroups and Replicas are what node 1 founds its cluster with. Another has the groups that there were when it joined.
	DataGroups int `json:"data_groups"`
	Replicas   int `json:"replicas,omitempty"`
	// Generation counts the node's starts.
	Generation uint64 `json:"generation"`
	// Seed makes the node's ed25519 key.
	Seed []byte `json:"seed"`
}

// readIdentity gives the identity that this start will have once it is saved.
func readIdentity(db store.Reader) (self identity, err error) {
	data, found, err := db.Get(identityKey)
	if err == nil && found {
		err = json.Unmarshal(data, &self)
	}
	if self.Seed == nil {
		self.Seed = make([]byte, ed25519.SeedSize)
		_, _ = rand.Read(self.Seed) // documented never to fail
	}
	if err != nil || len(self.Seed) != ed25519.SeedSize {
		return identity{}, fmt.Errorf("reading the node's identity: %w", cmp.Or(err, errors.New("its key is damaged")))
	}
	self.Generation++
	return self, nil
}

func (i identity) save(db store.Store) error {
	data, err := json.Marshal(i)
	if err != nil {
		return err
	}
	var batch store.Batch
	batch.Put(identityKey, data)
	if err := db.Write(&batch); err != nil {
		return fmt.Errorf("recording this start: %w", err)
	}
	return nil
}
