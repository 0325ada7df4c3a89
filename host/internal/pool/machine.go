package pool

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"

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
	partShipped = "p" // + destination: the number of the last that is, for nodes of peer protocol 1
	partMemo    = "m" // + destination: a Carrier's memo
	partTimer   = "t" // + name: when it is next due
	partDue     = "d" // + that time + name: the timer
	partCursor  = "k" // + lane: a cursor

	// These came with data format 2.
	partStored      = "u" // the container's stored bytes
	partLetterTally = "e" // a pb.DeadLetterTally
	partGap         = "g" // + destination: a gap that has yet to join its lane. In a backlog, + subscription: its gap's letter
	// These two are under the container number lettersNumber.
	partLetter     = "i" // + name: a pb.DeadLetter
	partLetterBody = "b" // + name
)

// partOffset is where the part stands in a container's key.
const partOffset = len(spaceContainer) + containerIDSize

// partOf gives "" for a key that is no container's.
func partOf(key string) string {
	if len(key) <= partOffset || key[:len(spaceContainer)] != spaceContainer {
		return ""
	}
	return key[partOffset : partOffset+1]
}

// lettersNumber stands for a container's number in the keys of a pool's dead letters. It sorts after all containers.
const lettersNumber = "\xff\xff\xff\xff"

// A data group's commands start with one of these numbers.
const (
	commandClaim = 1 // container id, epoch
	commandBatch = 2 // container id, epoch, the batch before it, changes
	commandErase = 3 // pool id
	commandSeal  = 4 // pool id; from peer protocol 2 on
)

// sealedEpoch is the one in which a deleted pool's containers are claimed, to hand over their messages.
const sealedEpoch = math.MaxUint64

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

func (id containerID) poolKey() string { return string(id[:containerIDSize-4]) }

func (id containerID) pool() control.PoolID {
	return control.PoolID{Major: binary.BigEndian.Uint32([]byte(id[:4])), Minor: binary.BigEndian.Uint32([]byte(id[4:8]))}
}

// number has backlogBit set for a backlog.
func (id containerID) number() uint32 { return binary.BigEndian.Uint32([]byte(id[containerIDSize-4:])) }

func (id containerID) withNumber(number uint32) containerID {
	return containerID(binary.BigEndian.AppendUint32([]byte(id.poolKey()), number))
}

func (id containerID) backlog() containerID { return id.withNumber(id.number() | backlogBit) }

func (id containerID) isBacklog() bool { return id.number()&backlogBit != 0 }

// letterKey is the same for all containers of a pool.
func (id containerID) letterKey(part, name string) string {
	return spaceContainer + id.poolKey() + lettersNumber + part + name
}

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

func encodeSeal(pool control.PoolID) []byte { return append([]byte{commandSeal}, poolKey(pool)...) }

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
	if kind == commandSeal {
		return nil, applySeal(state, string(d.Rest))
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
		if allowed, err := mayClaim(state, id, current, epoch); !allowed {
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

func mayClaim(state store.Reader, id containerID, current head, epoch uint64) (bool, error) {
	_, deleted, err := state.Get(spaceErased + id.poolKey())
	if err != nil || epoch < current.epoch {
		return false, err
	}
	if deleted {
		return epoch == sealedEpoch && current.epoch > 0, nil
	}
	if !id.isBacklog() {
		return true, nil
	}
	// A new owner looks for a backlog once, after it has claimed the container. It would miss one that came later.
	container, err := readHead(state, id.withNumber(id.number()&^backlogBit))
	return err == nil && epoch >= container.epoch, err
}

// applySeal marks a pool as deleted, and erases nothing yet.
func applySeal(state store.Overlay, pool string) error {
	_, marked, err := state.Get(spaceErased + pool)
	if err == nil && !marked {
		state.Changes.Put(spaceErased+pool, nil)
	}
	return err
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
