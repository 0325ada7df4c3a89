package courier

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/bus"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A node keeps the dead letters of its own bus. Under peer protocol 1, and in data format 1, it keeps those of
// pools too. Their pools adopt them once the cluster has switched. The bus's routes show both kinds together.

const (
	// poolsPatience is how long the bus's list waits for pools' letters, which need a quorum while the bus needs none.
	poolsPatience = 2 * time.Second
	// adoptionPause is the time after which an adoption that has failed is tried again.
	adoptionPause = time.Second
)

// toNodeLetters carries what a container has given up on under peer protocol 1.
func (s *Service) toNodeLetters(shipment *pool.Shipment) (int, error) {
	for i, m := range shipment.Messages {
		d := &codec.Decoder{Rest: m.Payload}
		parcel := pool.DecodeParcel(d)
		if err := s.keepOnNode(shipment.From.Name(), shipment.Container, parcel, string(d.Rest)); err != nil {
			return i, err
		}
	}
	return len(shipment.Messages), nil
}

func (s *Service) keepOnNode(name string, container int, parcel pool.Parcel, reason string) error {
	err := s.Bus.Bury(bus.Letter{Message: bus.Message{ID: parcel.ID}, Pool: name, Container: container, Parcel: parcel.Append(nil), Reason: reason})
	select {
	case s.buried <- struct{}{}:
	default:
	}
	return err
}

func parcelIn(letter bus.Letter) pool.Parcel {
	return pool.DecodeParcel(&codec.Decoder{Rest: letter.Parcel})
}

// containerFor gives where a letter goes in a pool, which may have been made anew with other containers.
func containerFor(letter bus.Letter, p *pool.Pool) int {
	if parcel := parcelIn(letter); parcel.Callback == abi.Message {
		return p.ContainerOf(parcel.Key)
	}
	return letter.Container % p.Containers()
}

func describe(letter bus.Letter) wire.DeadLetter {
	out := wire.DeadLetter{Name: letter.Name(), ID: letter.ID, Reason: letter.Reason, Time: letter.Time}
	if letter.Peer != 0 {
		out.To, out.Topic, out.Payload = fmt.Sprint("node ", letter.Peer), letter.Topic, wire.NewPayload(letter.Body)
		out.Gap = letter.Gap
		return out
	}
	topic, body := parcelIn(letter).Content()
	out.To, out.Topic, out.Payload = fmt.Sprintf("%s/%d", letter.Pool, letter.Container), topic, wire.NewPayload(body)
	return out
}

// keepAdopting passes this node's letters on to their pools. One whose pool is gone waits for a new pool of that name.
func (s *Service) keepAdopting(ctx context.Context) {
	for {
		catalog := s.Control.Catalog()
		replaced := catalog.Replaced()
		var again <-chan time.Time
		if catalog.Protocol() > 1 {
			homeless, err := s.adoptAll(ctx)
			if err != nil {
				again, replaced = time.After(adoptionPause), nil
			} else if !homeless {
				replaced = nil
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-replaced:
		case <-again:
		case <-s.buried:
		}
	}
}

// adoptAll reports whether letters are left that have no pool. It goes on past a failure, and gives the last.
func (s *Service) adoptAll(ctx context.Context) (homeless bool, failure error) {
	failed := map[string]bool{} // by pool
	for after := ""; ; {
		letters, err := s.Bus.Letters(after, MaxLetterPage)
		if err != nil {
			return false, err
		}
		if len(letters) == 0 {
			return homeless, failure
		}
		for _, letter := range letters {
			after = letter.Name()
			if letter.Pool == "" || failed[letter.Pool] {
				continue
			}
			if s.Control.Catalog().Pools[letter.Pool] == nil {
				homeless = true
			} else if err := s.adopt(ctx, letter); err != nil {
				failed[letter.Pool], failure = true, err
			}
		}
	}
}

func (s *Service) adopt(ctx context.Context, letter bus.Letter) error {
	p, err := s.Router.Pools.FindPool(ctx, letter.Pool)
	if err != nil {
		return err
	}
	return s.withNodeLetter(ctx, letter.Name(), func(letter bus.Letter) error {
		return s.sender(ctx, p, containerFor(letter, p)).Adopt(describe(letter), parcelIn(letter))
	})
}

// withNodeLetter takes a letter off this node's list once settle has dealt with it. It does that for one letter
// at a time, so that none is both retried here and adopted.
func (s *Service) withNodeLetter(ctx context.Context, name string, settle func(bus.Letter) error) error {
	select {
	case s.settling <- struct{}{}:
		defer func() { <-s.settling }()
	case <-ctx.Done():
		return wire.Errorf(wire.Unavailable, "gave up waiting for another dead letter's retry: %v", ctx.Err())
	}
	letter, err := s.Bus.Letter(name)
	if err != nil {
		return err
	}
	if err := settle(letter); err != nil {
		return err
	}
	return s.Bus.Discard(letter)
}

func userPools(catalog *control.Catalog) []*control.Pool {
	return slices.DeleteFunc(slices.Collect(maps.Values(catalog.Pools)), func(p *control.Pool) bool { return control.IsSystem(p.Name) })
}

// AllLetters gives a page past a name of this node's letters, and of those of all pools as far as they can be read.
func (s *Service) AllLetters(ctx context.Context, after string, limit int) ([]wire.DeadLetter, error) {
	// This node's come first, so that one which is adopted meanwhile is seen twice rather than never.
	kept, err := s.Bus.Letters(after, limit)
	if err != nil {
		return nil, err
	}
	var own pool.LetterPage
	for _, letter := range kept {
		own.Letters = append(own.Letters, pool.Letter{DeadLetter: describe(letter)})
	}
	if len(kept) > 0 {
		next, err := s.Bus.Letters(kept[len(kept)-1].Name(), 1)
		if err != nil {
			return nil, err
		}
		own.More = len(next) > 0
	}
	ctx, cancel := context.WithTimeout(ctx, poolsPatience)
	defer cancel()
	ofPools, _ := s.readLetters(ctx, userPools(s.Control.Catalog()), pool.LetterQuery{After: after, Limit: limit, Bodies: true})
	return describeAll(mergeLetters([]pool.LetterPage{ofPools, own}, limit).Letters), nil
}

// SettleLetter retries or discards the letter of that name, be it this node's or a pool's.
func (s *Service) SettleLetter(ctx context.Context, name string, retry bool) error {
	onNode, err := s.settleOnNode(ctx, name, retry)
	if onNode || err != nil {
		return err
	}
	catalog := s.Control.Catalog()
	page, err := s.readLetters(ctx, userPools(catalog), pool.LetterQuery{IDs: []string{name}, Limit: MaxLetterPage})
	i := slices.IndexFunc(page.Letters, func(l pool.Letter) bool { return l.Name == name })
	if i < 0 && err == nil {
		return wire.Errorf(wire.NotFound, "there is no dead letter %.40q on this node or in any pool", name)
	}
	if i < 0 {
		return err
	}
	var failure error
	err = s.settle(ctx, catalog.Pools[page.Letters[i].Pool], page.Letters[i:i+1], retry, func(_ pool.Letter, err error) { failure = err })
	if err != nil {
		return err
	}
	return failure
}

// settleOnNode reports false if this node has no such letter, or has just passed it on to its pool.
func (s *Service) settleOnNode(ctx context.Context, name string, retry bool) (onNode bool, err error) {
	found := false
	err = s.withNodeLetter(ctx, name, func(letter bus.Letter) error {
		found, onNode = true, true
		if letter.Peer != 0 && retry {
			return s.Bus.Send(letter.Peer, letter.Message)
		}
		if letter.Peer != 0 || !retry && s.Control.Catalog().Pools[letter.Pool] == nil {
			return nil
		}
		if !retry && s.runsProtocol1() {
			return nil
		}
		p, err := s.Router.Pools.FindPool(ctx, letter.Pool)
		if err != nil {
			return err
		}
		send := s.sender(ctx, p, containerFor(letter, p))
		if !s.runsProtocol1() { // an earlier adoption may have taken effect, so the pool alone must decide
			onNode = false
			return send.Adopt(describe(letter), parcelIn(letter))
		}
		call := parcelIn(letter).Call()
		call.ID = "dead letter " + letter.Name()
		_, err = send(call)
		return err
	})
	if !found && wire.CodeOf(err) == wire.NotFound {
		return false, nil
	}
	return onNode, err
}
