package pool

import (
	"encoding/binary"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/tracecontext"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const maxTimers = 100_000

// tally counts a container's messages and timers. sent never falls, and numbers the messages.
// Only nodes of peer protocol 1 go by waiting and waitingSize.
type tally struct{ sent, waiting, waitingSize, timers uint64 }

// post edits a container's outbox, timers and dead letters within a transaction.
type post struct {
	runtime *Runtime
	id      containerID
	state   store.Reader // which sees changes
	changes *store.Batch
}

func (r *Runtime) newPost(id containerID, base store.Reader, changes *store.Batch) post {
	return post{runtime: r, id: id, state: store.Overlay{Changes: changes, Base: base}, changes: changes}
}

// newPost begins a transaction. The container's turn must be held, with its ledger open.
func (c *container) newPost() post {
	return c.pool.runtime.newPost(c.id, c.ledger.reader(), &store.Batch{})
}

// load reads a protobuf record, and reports whether it exists.
func load(state store.Reader, key string, into proto.Message) (found bool, err error) {
	data, found, err := state.Get(key)
	if !found {
		return false, err
	}
	return true, proto.Unmarshal(data, into)
}

// marshal encodes a record. That fails only for a string which is not UTF-8, and the host makes all strings in these.
func marshal(record proto.Message) []byte {
	data, _ := proto.Marshal(record)
	return data
}

// count changes the tally, unless edit refuses.
func (p post) count(edit func(*tally) error) error {
	data, found, err := p.state.Get(p.id.key(partTally))
	var t tally
	if d := (codec.Decoder{Rest: data}); found {
		t = tally{d.Uint(), d.Uint(), d.Uint(), d.Uint()}
		err = d.Err
	}
	if err == nil {
		err = edit(&t)
	}
	if err == nil {
		p.changes.Put(p.id.key(partTally), codec.AppendUints(nil, t.sent, t.waiting, t.waitingSize, t.timers))
	}
	return err
}

// Posted is a committed message of a container. Seq rises over all that it ever sends.
type Posted struct {
	Seq uint64
	// Payload is an abi.Outgoing for a container, the body for a topic or a stream, and
	// a Parcel in the encoding of protocol 1 followed by the reason for SourceDead.
	Payload []byte
	Trace   string

	time time.Time // zero for a message of data format 1
	size int       // of the stored value
}

// protobufMark starts a stored message of data format 2. One of format 1 starts with the length of its trace, which is less.
const protobufMark = 0xff

func encodePosted(m Posted) []byte {
	record := &pb.OutboxMessage{Trace: m.Trace, Time: m.time.UnixNano(), Payload: m.Payload}
	data := append(make([]byte, 0, 1+proto.Size(record)), protobufMark)
	data, _ = proto.MarshalOptions{}.MarshalAppend(data, record) // see marshal
	return data
}

// decodePosted reads an item whose key ends with the message's number.
func decodePosted(item store.Item) (Posted, error) {
	m := Posted{Seq: binary.BigEndian.Uint64([]byte(item.Key[len(item.Key)-8:])), size: len(item.Value)}
	if len(item.Value) == 0 || item.Value[0] != protobufMark {
		d := codec.Decoder{Rest: item.Value}
		m.Trace = string(d.Bytes())
		m.Payload = d.Rest
		return m, d.Err
	}
	var record pb.OutboxMessage
	err := proto.Unmarshal(item.Value[1:], &record)
	m.Trace, m.Payload, m.time = record.GetTrace(), record.GetPayload(), time.Unix(0, record.GetTime())
	return m, err
}

func (p post) messageKey(to Destination, seq uint64) string {
	return p.id.key(partOutbox) + to.key() + feed.Number(seq)
}

// send adds a message to the outbox. Its caller has checked the limits.
func (p post) send(to Destination, trace string, payload []byte) error {
	var value []byte
	if p.runtime.runsProtocol1() {
		value = append(codec.AppendBytes(nil, tracecontext.WithoutState(trace)), payload...)
	} else {
		value = encodePosted(Posted{Payload: payload, Trace: trace, time: p.runtime.Now()})
	}
	return p.count(func(t *tally) error {
		t.sent++
		t.waiting++
		t.waitingSize += uint64(len(payload))
		p.changes.Put(p.messageKey(to, t.sent), value)
		return nil
	})
}

// remove takes messages out of the outbox. They are the first of their destination.
func (p post) remove(to Destination, messages []Posted) error {
	if len(messages) == 0 {
		return nil
	}
	if p.runtime.runsProtocol1() {
		p.changes.Put(p.id.key(partShipped)+to.key(), []byte(feed.Number(messages[len(messages)-1].Seq)))
	}
	return p.count(func(t *tally) error {
		for _, m := range messages {
			p.changes.Delete(p.messageKey(to, m.Seq))
			t.waiting--
			t.waitingSize -= uint64(len(m.Payload))
		}
		return nil
	})
}

// timer is a durable one. It has a key by its name, and one by when it is next due.
type timer struct {
	abi.DueTimer
	next  int64 // Due, or later if it has failed under an earlier release
	tries wire.Tries
}

// spentFlag is set in a stored timer's count of attempts if the time that they took follows, which is from data format 2 on.
const spentFlag = 1 << 32

func (p post) dueKey(next int64, name string) string {
	return p.id.key(partDue) + feed.Number(uint64(next)) + name
}

func dueOf(dueKey string) int64 {
	return int64(binary.BigEndian.Uint64([]byte(dueKey[partOffset+len(partDue):][:8])))
}

func timerNameOf(dueKey string) string { return dueKey[partOffset+len(partDue)+8:] }

func decodeTimer(item store.Item) (timer, error) {
	d := codec.Decoder{Rest: item.Value}
	t := timer{DueTimer: abi.DueTimer{Name: timerNameOf(item.Key), Due: int64(d.Uint())}, next: dueOf(item.Key)}
	attempts := d.Uint()
	t.tries.Attempts = int(attempts % spentFlag)
	if attempts&spentFlag != 0 {
		t.tries.Spent = time.Duration(d.Uint())
	}
	t.Payload = d.Rest
	return t, d.Err
}

func (p post) cancelTimer(name string) error {
	next, found, err := p.state.Get(p.id.key(partTimer) + name)
	if !found {
		return err
	}
	p.changes.Delete(p.id.key(partTimer) + name)
	p.changes.Delete(p.id.key(partDue) + string(next) + name)
	return p.count(func(t *tally) error { t.timers--; return nil })
}

func (p post) setTimer(set timer) error {
	if err := p.cancelTimer(set.Name); err != nil {
		return err
	}
	value := codec.AppendUints(nil, uint64(set.Due))
	if set.tries.Attempts == 0 || p.runtime.runsProtocol1() {
		value = codec.AppendUints(value, uint64(set.tries.Attempts))
	} else {
		value = codec.AppendUints(value, uint64(set.tries.Attempts)|spentFlag, uint64(set.tries.Spent))
	}
	return p.count(func(t *tally) error {
		if t.timers++; t.timers > maxTimers {
			return wire.Errorf(wire.TooLarge, "the container has %d timers, which is the limit", maxTimers)
		}
		p.changes.Put(p.id.key(partTimer)+set.Name, []byte(feed.Number(uint64(set.next))))
		p.changes.Put(p.dueKey(set.next, set.Name), append(value, set.Payload...))
		return nil
	})
}
