package host

import (
	"crypto/rand"
	"encoding/json"
	"fmt"

	"github.com/meshhost/meshhost/host/internal/store"
)

// identityKey lies outside the key spaces of the Raft groups.
const identityKey = "node"

// identity is what a node keeps about itself.
type identity struct {
	Cluster    string `json:"cluster"`
	Node       uint64 `json:"node"`
	DataGroups int    `json:"data_groups"`
	// Generation counts the node's starts.
	Generation uint64 `json:"generation"`
}

// nextIdentity counts this start. An empty store becomes node 1 of a new cluster.
func nextIdentity(db store.Store, config Config) (identity, error) {
	self := identity{Cluster: rand.Text(), Node: 1, DataGroups: config.DataGroups}
	data, found, err := db.Get(identityKey)
	if err == nil && found {
		err = json.Unmarshal(data, &self)
	}
	if err != nil {
		return identity{}, fmt.Errorf("reading the node's identity: %w", err)
	}
	if self.DataGroups != config.DataGroups {
		config.Logger.Warn("data_groups is fixed when a cluster is made, so the setting is ignored", "cluster", self.DataGroups, "setting", config.DataGroups)
	}
	self.Generation++
	if data, err = json.Marshal(self); err != nil {
		return identity{}, err
	}
	var batch store.Batch
	batch.Put(identityKey, data)
	if err := db.Write(&batch); err != nil {
		return identity{}, fmt.Errorf("recording this start: %w", err)
	}
	return self, nil
}
