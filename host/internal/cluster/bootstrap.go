package cluster

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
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

// isFounder reports whether this node must found the cluster now, given who has answered at each listed address.
func isFounder(self peer.Identity, listed []contact) bool {
	if self.Bootstrap == "" || len(listed) == 0 {
		return false
	}
	if repeatedNode(listed) != nil || slices.ContainsFunc(listed, func(c contact) bool { return c.Bootstrap != self.Bootstrap }) {
		return false
	}
	lowest := slices.MinFunc(listed, func(a, b contact) int { return strings.Compare(a.dialled, b.dialled) })
	return lowest.Key.Equal(self.Key)
}

// repeatedNode returns an error if two addresses of the list lead to one node.
func repeatedNode(listed []contact) error {
	for i, c := range listed {
		for _, earlier := range listed[:i] {
			if c.Key != nil && c.Key.Equal(earlier.Key) {
				return fmt.Errorf("%s and %s are the same node; join must list each node once", earlier.dialled, c.dialled)
			}
		}
	}
	return nil
}
