package cluster

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
)

const (
	greetRequest = peer.Request[none, greeting]("greet")

	// greetTimeout bounds what a silent peer adds to a start.
	greetTimeout = 2 * time.Second

	// The pause between two looks for a missing member doubles, since it may be gone for good.
	// A search of the LAN costs more than dialling a few addresses, so its pause grows further.
	minSeekPause   = time.Second
	maxSeekPause   = 4 * time.Second
	maxSearchPause = 30 * time.Second
)

// greeting is a member's answer to another. A node of peer protocol 1 leaves it empty.
type greeting struct {
	// Peers has the addresses at which it reaches its own peers. The catalog may have older ones,
	// and can't be corrected while the nodes of a quorum don't find each other.
	Peers []string `json:"peers,omitempty"`
}

func (s *Service) answerGreeting(context.Context, peer.Identity, none) (greeting, error) {
	linked, _ := linkedAddresses(s.Mesh, s.Control.Catalog())
	return greeting{Peers: linked}, nil
}

// Search gives addresses at which there may be nodes, of any cluster, or says why it has none.
type Search func(context.Context) ([]string, error)

// Contacts is where a node looks for its cluster.
type Contacts struct {
	// Named are addresses that are meant to be of the cluster.
	Named []string
	// Search may be nil.
	Search Search
}

// askAll asks at all addresses side by side, and gives the answers in their order.
func askAll[T any](addresses []string, ask func(address string) T) []T {
	answers := make([]T, len(addresses))
	var asking sync.WaitGroup
	for i, address := range addresses {
		asking.Go(func() { answers[i] = ask(address) })
	}
	asking.Wait()
	return answers
}

// Seeker is a member that looks for its peers. It knows them by their keys, so whoever else
// is at an address is passed over.
type Seeker struct {
	Mesh     *peer.Mesh
	Catalog  func() *control.Catalog
	Contacts Contacts
	Logger   *slog.Logger
}

// Greet asks the others whether the member may start, before it has changed anything, and counts those
// that agree. Only its own cluster can forbid that: if the node was removed, or its folder is a copy.
// The one exception is a node that has never had a peer, and is told to join another cluster.
// Nobody has to be there, or a cluster that has stopped whole could never start again.
func (s Seeker) Greet(ctx context.Context) (agreed int, err error) {
	addresses := slices.Clone(s.Contacts.Named)
	for _, m := range s.Catalog().Present() {
		addresses = append(addresses, m.Address) // its own too: the original runs there, if this is a copy
	}
	if s.Contacts.Search != nil {
		found, _ := s.Contacts.Search(ctx) // Seek searches again
		addresses = append(addresses, found...)
	}
	for address, answer := range s.greetAll(ctx, addresses) {
		reason, named := reasonOf(answer), slices.Contains(s.Contacts.Named, address)
		switch {
		case answer == nil:
			agreed++
		case reason == peer.Running || reason == peer.Superseded || reason == peer.Removed:
			return 0, fmt.Errorf("the node at %s refuses this one: %w", address, answer)
		case named && reason == peer.OtherCluster && s.AlwaysAlone():
			// It has never had a peer to look for, so the address can only be meant as a cluster to join.
			return 0, errSeparate(answer)
		case named && reason != "" && reason != peer.NotReady:
			s.Logger.Warn("a join address is passed over", "address", address, "error", answer)
		}
	}
	return agreed, nil
}

// AlwaysAlone reports whether the node has founded its cluster, or was restored into it, and has never had a peer.
func (s Seeker) AlwaysAlone() bool { return len(s.Catalog().Members) == 1 && s.Mesh.Self().Node == 1 }

func errSeparate(refusal error) error {
	return fmt.Errorf("this data folder holds a cluster of its own, and %w. To make them one cluster, "+
		"keep one node's folder in use, and start the others on new folders", refusal)
}

// Seek looks for members that may have moved, whenever one is out of touch. One look at the start would
// not do, since nodes start in any order. It returns when ctx ends, or with a refusal that must stop the node.
func (s Seeker) Seek(ctx context.Context) error {
	pause, searchPause := minSeekPause, minSeekPause
	var searched, warned time.Time
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pause):
		}
		linked, all := linkedAddresses(s.Mesh, s.Catalog())
		if all && !s.AlwaysAlone() {
			pause, searchPause = minSeekPause, minSeekPause
			continue
		}
		pause = min(2*pause, maxSeekPause)
		addresses := slices.Concat(s.Contacts.Named, s.askForAddresses(ctx, linked))
		if s.Contacts.Search != nil && time.Since(searched) >= searchPause {
			searched, searchPause = time.Now(), min(2*searchPause, maxSearchPause)
			found, _ := s.Contacts.Search(ctx) // the next search may do better
			addresses = append(addresses, found...)
		}
		addresses = slices.DeleteFunc(addresses, func(a string) bool { return slices.Contains(linked, a) })
		for address, answer := range s.greetAll(ctx, addresses) {
			switch reason := reasonOf(answer); {
			case reason == peer.Superseded || reason == peer.Removed:
				return answer
			case reason == peer.OtherCluster && s.AlwaysAlone() && slices.Contains(s.Contacts.Named, address) && time.Since(warned) > repeatAdvice:
				warned = time.Now()
				s.Logger.Error("a join address leads to another cluster", "error", errSeparate(answer))
			}
		}
	}
}

// askForAddresses asks one of the peers that are in touch where the others are.
func (s Seeker) askForAddresses(ctx context.Context, linked []string) []string {
	if len(linked) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, greetTimeout)
	defer cancel()
	answer, _, _ := greetRequest.AskAt(ctx, s.Mesh, linked[rand.IntN(len(linked))], none{}) // the next round asks another
	return answer.Peers
}

// linkedAddresses gives the addresses of the peers that are in touch, and whether those are all.
func linkedAddresses(mesh *peer.Mesh, catalog *control.Catalog) (linked []string, all bool) {
	self := mesh.Self().Node
	all = catalog.Member(self) != nil // a node that has just joined does not know the members yet
	for _, m := range catalog.Present() {
		if mesh.Linked(m.ID) {
			linked = append(linked, mesh.Lookup(m.ID).Address)
		} else if m.ID != self {
			all = false
		}
	}
	return linked, all
}

// greetAll gives the answer at each address but the node's own.
func (s Seeker) greetAll(ctx context.Context, addresses []string) map[string]error {
	slices.Sort(addresses)
	addresses = slices.DeleteFunc(slices.Compact(addresses), func(a string) bool { return a == "" || a == s.Mesh.Self().Address })
	answers := map[string]error{}
	for i, answer := range askAll(addresses, func(address string) error { return s.greet(ctx, address) }) {
		answers[addresses[i]] = answer
	}
	return answers
}

// greet outwaits the time for which a peer takes this node's last run to be still there.
func (s Seeker) greet(ctx context.Context, address string) error {
	for deadline := time.Now().Add(peer.RunningWindow + time.Second); ; time.Sleep(recheck) {
		askCtx, cancel := context.WithTimeout(ctx, greetTimeout)
		_, who, err := greetRequest.AskAt(askCtx, s.Mesh, address, none{})
		cancel()
		if err == nil && who.Node != 0 {
			s.Mesh.Learn(who)
		}
		if reasonOf(err) != peer.Running || time.Now().After(deadline) {
			return err
		}
	}
}
