// Placement is a placement module: it sends a dead node's containers to the nodes
// with a label. A pool uses it like this:
//
//	module: counter
//	placement_module: placement
//	config: {prefer: zone=b}
package main

import (
	"fmt"
	"strings"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

func init() { meshhost.OnScheduleRecover(place) }

// place picks the least loaded of the preferred nodes, if any is alive.
func place(c *meshhost.Context, recovery meshhost.Recovery) (int64, error) {
	prefer, _ := c.Config("prefer")
	key, value, found := strings.Cut(prefer, "=")
	if !found {
		return 0, fmt.Errorf("the pool's config has prefer=%q; set it to a label, such as zone=b", prefer)
	}
	best := meshhost.Node{ID: meshhost.AnyNode}
	for _, node := range recovery.Candidates {
		if label, has := node.Label(key); has && label == value && (best.ID == meshhost.AnyNode || node.Load < best.Load) {
			best = node
		}
	}
	return best.ID, nil
}

func main() {}
