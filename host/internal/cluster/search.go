package cluster

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
)

const (
	// The pause between searches for a missing member doubles, since it may be gone for good.
	minSearchPause = time.Second
	maxSearchPause = 30 * time.Second
)

// Search gives addresses at which there may be nodes, of any cluster, or says why it has none.
type Search func(context.Context) ([]string, error)

// Contacts is how a starting node reaches its cluster.
type Contacts struct {
	// Named are addresses that are meant to be of the cluster, so a stranger at one is an error.
	Named []string
	// Search may be nil. The strangers that it finds are passed over.
	Search Search
}

// found gives the addresses, other than the named ones, at which a search finds
// nodes that let this one in, and the reasons why there are not more. All are
// tried at once, so that silent ones don't use up a joiner's patience.
func (c Contacts) found(ctx context.Context, mesh *peer.Mesh) (open []string, failures []error) {
	if c.Search == nil {
		return nil, nil
	}
	addresses, err := c.Search(ctx)
	if err != nil {
		return nil, []error{err}
	}
	addresses = slices.DeleteFunc(addresses, func(a string) bool { return slices.Contains(c.Named, a) })
	for i, err := range askAll(addresses, func(address string) error { return mesh.Knock(ctx, address) }) {
		if err == nil {
			open = append(open, addresses[i])
		} else {
			failures = append(failures, fmt.Errorf("found %s and passed it over: %w", addresses[i], err))
		}
	}
	return open, failures
}

// askAll asks at all addresses side by side, and gives the answers in their order.
func askAll(addresses []string, ask func(address string) error) []error {
	answers := make([]error, len(addresses))
	var asking sync.WaitGroup
	for i, address := range addresses {
		asking.Go(func() { answers[i] = ask(address) })
	}
	asking.Wait()
	return answers
}

// Seek searches for members that may have moved, whenever one is out of touch, until
// ctx ends. One search at the start would not do: nodes that start together miss each other.
func Seek(ctx context.Context, mesh *peer.Mesh, catalog func() *control.Catalog, search Search) {
	for pause := minSearchPause; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		var linked []string
		members := catalog().Present()
		for _, m := range members {
			if m.ID == mesh.Self().Node || mesh.Linked(m.ID) {
				linked = append(linked, mesh.Lookup(m.ID).Address)
			}
		}
		if len(linked) == len(members) {
			pause = minSearchPause
			continue
		}
		pause = min(2*pause, maxSearchPause)
		addresses, _ := search(ctx) // the next search may do better
		addresses = slices.DeleteFunc(addresses, func(a string) bool { return slices.Contains(linked, a) })
		askAll(addresses, func(address string) error { return greet(ctx, mesh, address) })
	}
}
