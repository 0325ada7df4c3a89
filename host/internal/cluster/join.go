package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	joinRequest  = peer.Request[Application, Welcome](peer.JoinRequest)
	greetRequest = peer.Request[none, none]("greet")

	// greetTimeout bounds what a silent peer adds to a start.
	greetTimeout = 2 * time.Second
	// askTimeout covers a join's dial back and its commit.
	askTimeout = 8 * time.Second
)

// Application is what a node that asks to join says of itself.
type Application struct {
	Labels map[string]string `json:"labels"`
	// Replaces is the id that it had before it lost its data, if so.
	Replaces uint64 `json:"replaces"`
}

// Welcome is what a new node learns as it is admitted.
type Welcome struct {
	Cluster    string `json:"cluster"`
	Node       uint64 `json:"node"`
	DataGroups int    `json:"data_groups"`
	Token      string `json:"token"`
}

func (s *Service) admit(ctx context.Context, from peer.Identity, a Application) (Welcome, error) {
	if err := s.Serving(); err != nil {
		return Welcome{}, err
	}
	if err := s.Mesh.Reach(ctx, from); err != nil {
		return Welcome{}, wire.Errorf(wire.Invalid, "node %d can't reach the new node at %s (%v); set --advertise to an address that it can", s.self.Node, from.Address, err)
	}
	m, err := s.Control.ReportStart(ctx, control.Member{Key: from.Key, Address: from.Address, Labels: a.Labels, Generation: from.Generation, Run: from.Run}, control.Origin{Replaces: a.Replaces})
	if err != nil {
		return Welcome{}, err
	}
	s.Logger.Info("admitted a node", "node", m.ID, "address", m.Address)
	return Welcome{Cluster: s.self.Cluster, Node: m.ID, DataGroups: len(s.Groups.Groups()) - 1, Token: s.Token}, nil
}

func reasonOf(err error) peer.Reason {
	if refusal, ok := errors.AsType[*peer.Refusal](err); ok {
		return refusal.Reason
	}
	return ""
}

// Join has a new node admitted through the first of its contacts that will. It
// keeps trying for patience, since the others may be starting too.
func Join(ctx context.Context, mesh *peer.Mesh, contacts Contacts, a Application, patience time.Duration) (Welcome, error) {
	for deadline := time.Now().Add(patience); ; {
		found, failures := contacts.found(ctx, mesh)
		for _, address := range slices.Concat(contacts.Named, found) {
			askCtx, cancel := context.WithTimeout(ctx, askTimeout)
			welcome, _, err := joinRequest.AskAt(askCtx, mesh, address, a)
			cancel()
			if err == nil {
				return welcome, nil
			}
			err = fmt.Errorf("can't join through %s: %w", address, err)
			if code := wire.CodeOf(err); reasonOf(err) == peer.WrongSecret || reasonOf(err) == peer.NoVersion || code == wire.Invalid || code == wire.Conflict || code == wire.TooLarge {
				return Welcome{}, err
			}
			failures = append(failures, err)
		}
		if time.Now().After(deadline) {
			return Welcome{}, errors.Join(failures...)
		}
		select {
		case <-ctx.Done():
			return Welcome{}, ctx.Err()
		case <-time.After(2 * recheck):
		}
	}
}

// Greet asks the others whether a member may start, before it has changed anything,
// and counts those that agree. It does not need any to be there, or a cluster that
// has stopped whole could never start again.
func Greet(ctx context.Context, mesh *peer.Mesh, members []*control.Member, contacts Contacts) (agreed int, err error) {
	self, expected, ownLast := mesh.Self(), slices.Clone(contacts.Named), ""
	for _, m := range members {
		if expected = append(expected, m.Address); m.ID == self.Node {
			ownLast = m.Address // where the original runs, if this is a copy
		}
	}
	var found []string
	if contacts.Search != nil {
		found, _ = contacts.Search(ctx) // nobody has to be there
	}
	addresses := slices.Concat(expected, found)
	slices.Sort(addresses)
	addresses = slices.DeleteFunc(slices.Compact(addresses), func(a string) bool { return a == "" || a == self.Address })
	answers := askAll(addresses, func(address string) error { return greet(ctx, mesh, address) })

	var doubt error
	for i, answer := range answers {
		address, reason := addresses[i], reasonOf(answer)
		named, refused := slices.Contains(contacts.Named, address), fmt.Errorf("the node at %s refuses this one: %w", address, answer)
		switch {
		case answer == nil:
			agreed++
		case reason == peer.Running, reason == peer.Superseded, reason == peer.Removed, reason == peer.NoVersion, named && (reason == peer.OtherCluster || reason == peer.WrongSecret):
			return 0, refused
		case reason == peer.WrongSecret && address != ownLast && slices.Contains(expected, address):
			doubt = refused
		case named && len(members) == 1 && self.Node == 1:
			doubt = fmt.Errorf("this data folder holds a cluster of its own, and %s can't be reached (%w); a node joins only with an empty data folder", address, answer)
		}
	}
	if agreed > 0 {
		doubt = nil
	}
	return agreed, doubt
}

// greet outwaits the time for which a peer takes this node's last run to be still there.
func greet(ctx context.Context, mesh *peer.Mesh, address string) error {
	for deadline := time.Now().Add(peer.RunningWindow + time.Second); ; time.Sleep(recheck) {
		askCtx, cancel := context.WithTimeout(ctx, greetTimeout)
		_, who, err := greetRequest.AskAt(askCtx, mesh, address, none{})
		cancel()
		if err == nil && who.Node != 0 {
			mesh.Learn(who)
		}
		if reasonOf(err) != peer.Running || time.Now().After(deadline) {
			return err
		}
	}
}
