package pool

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A data group's keys start with one of these bytes. Receipts stand apart
// because they expire by the clock, so Apply must never read them.
const (
	spaceContainer = "c" // + container id + a part below
	spaceReceipt   = "r" // + container id + call id
	spaceErased    = "x" // + pool id: the pool was deleted

	partHead  = "h" // a head
	partLife  = "l" // a life
	partState = "s" // + the plugin's key

	partTally   = "n" // a tally
	partOutbox  = "o" // + destination + number: a message that is not delivered yet
	partShipped = "p" // + destination: the number of the last that is
	partMemo    = "m" // + destination: a Carrier's memo
	partTimer   = "t" // + name: when it is next due
	partDue     = "d" // + that time + name: the timer
	partCursor  = "k" // + lane: a cursor
)

// A data group's commands start with one of these numbers.
const (
	commandClaim = 1 // container id, epoch
	commandBatch = 2 // container id, epoch, the batch before it, changes
	commandErase = 3 // pool id
)

// eraseStep is how many keys one commandErase deletes.
const eraseStep = 2000

// ErrMoved is a call that reached a node which does not own its container.
var ErrMoved = wire.Errorf(wire.Unavailable, "the container has another owner or was deleted; nothing happened")

// poolKey gives a pool's id as it stands in keys.
func poolKey(id control.PoolID) string {
	return string(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, id.Major), id.Minor))
}

// containerID is a poolKey and then the container's number in 4 big-endian bytes.
type containerID string

const containerIDSize = 12

func newContainerID(pool control.PoolID, number int) containerID {
	return containerID(binary.BigEndian.AppendUint32([]byte(poolKey(pool)), uint32(number)))
}

func (id containerID) key(part string) string { return spaceContainer + string(id) + part }

func (id containerID) receiptKey(callID string) string { return spaceReceipt + string(id) + callID }

// head says who may write to a container, and how many batches it has taken.
type head struct{ epoch, batches uint64 }

// readHead gives the zero head for a container that was never claimed.
func readHead(state store.Reader, id containerID) (head, error) {
	data, found, err := state.Get(id.key(partHead))
	if err != nil || !found {
		return head{}, err
	}
	d := codec.Decoder{Rest: data}
	h := head{epoch: d.Uint(), batches: d.Uint()}
	return h, d.Err
}

func (h head) write(batch *store.Batch, id containerID) {
	batch.Put(id.key(partHead), codec.AppendUints(nil, h.epoch, h.batches))
}

func encodeClaim(id containerID, epoch uint64) []byte {
	return codec.AppendUints(codec.AppendBytes([]byte{commandClaim}, string(id)), epoch)
}

func encodeBatch(id containerID, after head, changes *store.Batch) []byte {
	data := append(make([]byte, 0, 40+changes.Size()+8*changes.Len()), commandBatch)
	data = codec.AppendUints(codec.AppendBytes(data, string(id)), after.epoch, after.batches)
	for c := range changes.All() {
		data = store.AppendChange(data, c)
	}
	return data
}

func encodeErase(pool control.PoolID) []byte { return append([]byte{commandErase}, poolKey(pool)...) }

// Machine is the replica.Machine of every data group. All that it knows is in
// the group's state.
type Machine struct{}

// Load implements replica.Machine.
func (Machine) Load(store.Reader) error { return nil }

// Apply implements replica.Machine.
func (Machine) Apply(state store.Overlay, command []byte) (any, error) {
	d := codec.Decoder{Rest: command}
	kind := d.Uint()
	if kind == commandErase {
		return applyErase(state, string(d.Rest))
	}
	id, epoch := containerID(d.Bytes()), d.Uint()
	if d.Err != nil || len(id) != containerIDSize {
		return nil, codec.ErrMalformed
	}
	current, err := readHead(state, id)
	if err != nil {
		return nil, err
	}
	switch kind {
	case commandClaim:
		_, erased, err := state.Get(spaceErased + string(id[:containerIDSize-4]))
		if err != nil || erased || epoch < current.epoch {
			return ErrMoved, err
		}
		current.epoch = epoch
	case commandBatch:
		if (head{epoch: epoch, batches: d.Uint()}) != current {
			return ErrMoved, d.Err
		}
		d.Err = state.Changes.AddEncoded("", d.Rest)
		current.batches++
	default:
		return nil, fmt.Errorf("unknown data command %d", kind)
	}
	current.write(state.Changes, id)
	return nil, d.Err
}

// applyErase deletes some of a pool's keys, and its result says whether more
// remain. A container's head sorts first among its keys, so a late batch is
// either fenced or ahead of the deletion.
func applyErase(state store.Overlay, pool string) (any, error) {
	// The marker holds the key at which to go on, which saves each step from
	// walking over the tombstones of those before.
	resume, _, err := state.Get(spaceErased + pool)
	prefix := spaceContainer + pool
	var keys []string
	scanErr := state.Scan(cmp.Or(string(resume), prefix), store.PrefixEnd(prefix), func(item store.Item) bool {
		keys = append(keys, item.Key)
		return len(keys) < eraseStep
	})
	for _, key := range keys {
		state.Changes.Delete(key)
	}
	more := len(keys) == eraseStep
	if resume = nil; more {
		resume = []byte(keys[len(keys)-1])
	}
	state.Changes.Put(spaceErased+pool, resume)
	return more, cmp.Or(err, scanErr)
}
