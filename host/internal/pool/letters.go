package pool

import (
	"context"
	"fmt"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A dead letter is written in the transaction that gives its message up, by the container that had the message. The
// letters of all of a pool's containers in one group stand together in its keys, so that one scan lists them.

// letterLimit is for one container. While it is reached, messages stay where they are and are tried again.
var letterLimit = amount{count: 10_000, size: 256 << 20}

// laneAdopted starts the name of a cursor which marks a node's own letter as taken over. The letter's name follows.
const laneAdopted = "d"

func (p post) errCannotPark(failure error) error {
	if p.runtime.runsProtocol1() {
		return wire.Errorf(wire.Overloaded, "%v; it can't be parked until every node of the cluster is upgraded", failure)
	}
	return wire.Errorf(wire.Overloaded, "%v; it can't be parked until some of the container's dead letters are retried or discarded", failure)
}

func (p post) letterTally() (*pb.DeadLetterTally, error) {
	t := &pb.DeadLetterTally{}
	_, err := load(p.state, p.id.key(partLetterTally), t)
	return t, err
}

// addLetter fills in a letter's place, and its name and time unless it has them. Such names sort by time.
func (p post) addLetter(letter *pb.DeadLetter, body []byte) error {
	t, err := p.letterTally()
	if err != nil {
		return err
	}
	number := p.id.number()
	letter.Container, letter.InBacklog, letter.Size = number&^backlogBit, number&backlogBit != 0, uint32(len(body))
	if letter.GetName() == "" {
		letter.Time = p.runtime.Now().UnixNano()
		t.LastTime = max(letter.GetTime(), t.GetLastTime()+1)
		letter.Name = fmt.Sprintf("%016x%04x", t.GetLastTime(), uint16(number>>16|number))
	}
	t.Count++
	t.Size += int64(len(body))
	p.changes.Put(p.id.key(partLetterTally), marshal(t))
	p.changes.Put(p.id.letterKey(partLetterBody, letter.GetName()), body)
	p.updateLetter(letter)
	return nil
}

func (p post) updateLetter(letter *pb.DeadLetter) {
	p.changes.Put(p.id.letterKey(partLetter, letter.GetName()), marshal(letter))
}

func (p post) removeLetter(letter *pb.DeadLetter) error {
	t, err := p.letterTally()
	if err != nil {
		return err
	}
	t.Count--
	t.Size -= int64(letter.GetSize())
	p.changes.Put(p.id.key(partLetterTally), marshal(t))
	p.changes.Delete(p.id.letterKey(partLetter, letter.GetName()))
	p.changes.Delete(p.id.letterKey(partLetterBody, letter.GetName()))
	if letter.GetGap() > 0 {
		p.changes.Delete(p.id.key(partGap) + string(letter.GetSubscription()))
	}
	return nil
}

// park adds a letter if the container has room for it.
func (p post) park(letter *pb.DeadLetter, body []byte) (fits bool, err error) {
	t, err := p.letterTally()
	if err != nil || t.GetCount() >= letterLimit.count || t.GetSize() >= letterLimit.size {
		return false, err
	}
	return true, p.addLetter(letter, body)
}

// parkIncoming gives up on a parcel for this container.
func (p post) parkIncoming(parcel Parcel, failure error, attempts int) (fits bool, err error) {
	if p.runtime.runsProtocol1() {
		return true, p.send(Destination{Source: SourceDead}, "", append(parcel.Append(nil), failure.Error()...))
	}
	letter := &pb.DeadLetter{Id: []byte(parcel.ID), Reason: []byte(failure.Error()), Attempts: uint32(attempts)}
	return p.park(letter, marshal(parcel.record()))
}

// parkOutgoing gives up on a message of this container's. Under peer protocol 1 there is no place for one.
func (p post) parkOutgoing(to Destination, m Posted, reason string) (fits bool, err error) {
	if p.runtime.runsProtocol1() {
		return false, nil
	}
	id := fmt.Sprintf("%s/%d/%d", p.id.pool(), p.id.number(), m.Seq)
	return p.park(&pb.DeadLetter{Id: []byte(id), Reason: []byte(reason), Destination: []byte(to.key())}, m.Payload)
}

// noticeLetters keeps the counts that are read without the turn.
func (c *container) noticeLetters(t *pb.DeadLetterTally) {
	c.letters.Store(t.GetCount())
	c.letterBytes.Store(t.GetSize())
}

// adoptLetter takes over a letter that a node has kept. It does so once, also if the letter has been retried since.
func (c *container) adoptLetter(ctx context.Context, letter *pb.DeadLetter, parcel Parcel) error {
	p, lane := c.newPost(), laneAdopted+letter.GetName()
	at, err := readCursor(p.state, c.id, lane)
	if err != nil || at.seq > 0 {
		return err
	}
	cursor{seq: 1}.write(p, lane)
	if err := p.addLetter(letter, marshal(parcel.record())); err != nil {
		return err
	}
	return c.save(ctx, p.changes)
}

// settleLetters retries or discards the first of some letters, each in a transaction of its own, until the slice is used
// up. It gives why each is still parked, or nil. One that is gone already counts as done, so a repeat does no harm.
func (c *container) settleLetters(ctx context.Context, names []string, retry bool) (failures []error, err error) {
	began := time.Now()
	for _, name := range names {
		letter := &pb.DeadLetter{}
		found, err := load(c.ledger.reader(), c.id.letterKey(partLetter, name), letter)
		var failure error
		switch {
		case err != nil || !found:
		case int(letter.GetContainer()) != c.number || letter.GetInBacklog() != c.id.isBacklog():
			err = wire.Errorf(wire.Invalid, "another container has the dead letter %s", name)
		case retry:
			failure, err = c.retryLetter(ctx, letter)
		default:
			err = c.discardLetter(ctx, letter)
		}
		if err != nil && failures == nil {
			return nil, err
		}
		if err != nil { // those before it are settled, and the next request meets the error again
			break
		}
		failures = append(failures, failure)
		if time.Since(began) > slice {
			break
		}
	}
	return failures, nil
}

func (c *container) discardLetter(ctx context.Context, letter *pb.DeadLetter) error {
	p := c.newPost()
	if err := p.removeLetter(letter); err != nil {
		return err
	}
	return c.save(ctx, p.changes)
}

// retryLetter makes one attempt, and removes the letter in its transaction if that succeeds.
func (c *container) retryLetter(ctx context.Context, letter *pb.DeadLetter) (failure, err error) {
	if letter.GetGap() > 0 {
		return wire.Errorf(wire.Conflict, "the letter stands for messages that are gone, so it can only be discarded"), nil
	}
	body, _, err := c.ledger.reader().Get(c.id.letterKey(partLetterBody, letter.GetName()))
	if err != nil {
		return nil, err
	}
	if letter.GetDestination() != nil {
		return c.sendAgain(ctx, letter, body)
	}
	parcel, err := UnmarshalParcel(body)
	if err != nil {
		return nil, err
	}
	if err := c.revive(ctx); err != nil {
		return nil, err
	}
	p := c.newPost()
	_, failure, err = c.attempt(ctx, p, parcel)
	if err != nil {
		return nil, err
	}
	if failure != nil {
		letter.Attempts++
		letter.Reason = []byte(failure.Error())
		p.updateLetter(letter)
	} else if err := p.removeLetter(letter); err != nil {
		return nil, err
	}
	return failure, c.save(ctx, p.changes)
}

// sendAgain puts a message that could not leave back into the outbox. One for a deleted pool goes to the pool that has
// the name now.
func (c *container) sendAgain(ctx context.Context, letter *pb.DeadLetter, payload []byte) (failure, err error) {
	to := decodeDestination(string(letter.GetDestination()))
	if to.Source == wire.SourceContainer {
		var sent abi.Outgoing
		if err := abi.Unmarshal(payload, &sent); err != nil {
			return nil, err
		}
		receiver, failure := c.pool.runtime.config.Control.Catalog().Pool(to.Name)
		if failure != nil {
			return failure, nil
		}
		to.Pool, to.Container = receiver.ID, receiver.ContainerOf(sent.Key)
	}
	if failure := c.outbox.Load().admit(&loads{}, to, len(payload), 2); failure != nil {
		return failure, nil
	}
	p := c.newPost()
	if err := p.send(to, "", payload); err != nil {
		return nil, err
	}
	if err := p.removeLetter(letter); err != nil {
		return nil, err
	}
	return nil, c.save(ctx, p.changes)
}
