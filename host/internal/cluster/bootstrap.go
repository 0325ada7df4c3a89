package cluster

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/host/internal/peer"
)

// In a bootstrap, every node is given the same list of addresses. Only the node at the lowest of
// them may found the cluster, and only after a node at each has said that it has never been a
// member and has that same list. So there is never a second founder, and a node that has lost its
// disk can't found a cluster while any listed node has its data or is out of reach.

// ErrFounder tells a Joiner that it is the one to found the cluster.
var ErrFounder = errors.New("this node is to found the cluster")

// BootstrapDigest gives the Identity.Bootstrap of the nodes that have these addresses, in any order.
func BootstrapDigest(addresses []string) string {
	sum := sha256.Sum256([]byte(strings.Join(slices.Sorted(slices.Values(addresses)), "\n")))
	return hex.EncodeToString(sum[:16])
}

// isFounder takes who has answered at each address of the list.
func isFounder(self peer.Identity, listed []contact) bool {
	if self.Bootstrap == "" || len(listed) == 0 {
		return false
	}
	keys := map[string]bool{}
	for _, c := range listed {
		if c.Bootstrap != self.Bootstrap {
			return false
		}
		keys[string(c.Key)] = true
	}
	lowest := slices.MinFunc(listed, func(a, b contact) int { return strings.Compare(a.dialled, b.dialled) })
	return len(keys) == len(listed) && lowest.Key.Equal(self.Key)
}
