package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	joinRequest = peer.Request[Application, Welcome](peer.JoinRequest)

	// askTimeout covers a join's dial back and its commits.
	askTimeout = 8 * time.Second
	// The pause between a joiner's rounds doubles, from 2*recheck up to maxJoinPause.
	maxJoinPause = time.Second
	// reminderPause is how often a node that waits without a limit logs what for.
	reminderPause = 10 * time.Second
)

// Application is what a node that asks to join says of itself.
type Application struct {
	Labels map[string]string `json:"labels"`
	// Replaces is the id that its data folder had before the store in it was found damaged, if so.
	Replaces uint64 `json:"replaces"`
}

// Welcome is what a new node learns as it is admitted.
type Welcome struct {
	Cluster    string `json:"cluster"`
	Node       uint64 `json:"node"`
	DataGroups int    `json:"data_groups"`
	Token      string `json:"token"`
}

// Joiner is a node that has no id yet.
type Joiner struct {
	Mesh        *peer.Mesh
	Contacts    Contacts
	Application Application
	// Cluster, if set, is the only one to join.
	Cluster string
	// Timeout is how long to try. With none, the node waits for as long as it takes, whoever answers meanwhile.
	Timeout time.Duration
	Logger  *slog.Logger
}

// Join has the node admitted through the first of its contacts that will. It keeps trying, since the
// others may be starting too. A node that takes part in a bootstrap may get ErrFounder instead.
func (j Joiner) Join(ctx context.Context) (Welcome, error) {
	began := time.Now()
	reminder := began.Add(firstAdvice)
	for pause := 2 * recheck; ; pause = min(2*pause, maxJoinPause) {
		welcome, again, err := j.round(ctx)
		if !again || j.Timeout > 0 && time.Since(began) > j.Timeout {
			return welcome, err
		}
		if j.Timeout == 0 && time.Now().After(reminder) {
			reminder = time.Now().Add(reminderPause)
			j.Logger.Warn(j.reminder(), "error", err)
		}
		select {
		case <-ctx.Done():
			return Welcome{}, ctx.Err()
		case <-time.After(pause):
		}
	}
}

func (j Joiner) reminder() string {
	if j.Application.Replaces == 0 {
		return "waiting for the other nodes"
	}
	return "waiting for the other nodes, to be rebuilt from them; if none has its data any more, keep all folders, and run `meshhost restore` with a backup"
}

// round tries each contact once, and reports whether another round might do better.
func (j Joiner) round(ctx context.Context) (_ Welcome, again bool, _ error) {
	named := identifyAll(ctx, j.Mesh, j.Contacts.Named)
	if isFounder(j.Mesh.Self(), named) {
		return Welcome{}, false, ErrFounder
	}
	welcome, failures, final := j.applyTo(ctx, named, "can't join through %s: %w")
	if welcome.Node != 0 || final != nil {
		return welcome, false, final
	}
	if j.Mesh.Self().Bootstrap != "" {
		failures = append(failures, repeatedNode(named))
	}
	for _, failure := range failures {
		if reason := reasonOf(failure); j.Timeout > 0 && (reason == peer.WrongSecret || reason == peer.NoVersion) {
			return Welcome{}, false, failure
		}
	}
	if j.Contacts.Search == nil {
		return Welcome{}, true, errors.Join(failures...)
	}
	addresses, err := j.Contacts.Search(ctx)
	addresses = slices.DeleteFunc(addresses, func(a string) bool { return slices.Contains(j.Contacts.Named, a) })
	welcome, passedOver, final := j.applyTo(ctx, identifyAll(ctx, j.Mesh, addresses), "found %s and passed it over: %w")
	if welcome.Node != 0 || final != nil {
		return welcome, false, final
	}
	return Welcome{}, true, errors.Join(slices.Concat(failures, passedOver, []error{err})...)
}

// applyTo asks each contact in turn until one admits the node, or gives a refusal that is final.
func (j Joiner) applyTo(ctx context.Context, contacts []contact, failureFormat string) (_ Welcome, failures []error, final error) {
	for _, c := range contacts {
		if c.Key.Equal(j.Mesh.Self().Key) {
			continue
		}
		welcome, err := j.apply(ctx, c)
		if err == nil {
			return welcome, nil, nil
		}
		err = fmt.Errorf(failureFormat, c.dialled, err)
		// Invalid says that the members can't reach this node, which may be only until DNS has its name.
		if code := wire.CodeOf(err); code == wire.Conflict || code == wire.TooLarge || code == wire.Invalid && j.Timeout > 0 {
			return Welcome{}, nil, err
		}
		failures = append(failures, err)
	}
	return Welcome{}, failures, nil
}

func (j Joiner) apply(ctx context.Context, c contact) (Welcome, error) {
	switch own := j.Mesh.Self().Bootstrap; {
	case own != "" && c.Bootstrap == own:
		return Welcome{}, errors.New("it waits for the bootstrap too")
	case own != "" && c.Bootstrap != "":
		return Welcome{}, errors.New("it waits to form a cluster of other addresses; give all nodes the same join")
	case c.err != nil:
		return Welcome{}, c.err
	case j.Cluster != "" && c.Cluster != j.Cluster:
		return Welcome{}, errors.New("it belongs to another cluster than this data folder did")
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	welcome, _, err := joinRequest.AskAt(ctx, j.Mesh, c.dialled, j.Application)
	return welcome, err
}

// contact is who answered at an address, and why it would not take a request.
type contact struct {
	peer.Identity
	dialled string
	err     error
}

// identifyAll asks at all addresses side by side, so that silent ones don't use up a joiner's time.
func identifyAll(ctx context.Context, mesh *peer.Mesh, addresses []string) []contact {
	return askAll(addresses, func(address string) contact {
		ctx, cancel := context.WithTimeout(ctx, askTimeout)
		defer cancel()
		who, err := mesh.Identify(ctx, address)
		return contact{Identity: who, dialled: address, err: err}
	})
}

func reasonOf(err error) peer.Reason {
	if refusal, ok := errors.AsType[*peer.Refusal](err); ok {
		return refusal.Reason
	}
	return ""
}
