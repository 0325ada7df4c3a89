package pool

import (
	"bytes"

	"github.com/meshhost/meshhost/host/internal/store"
)

// replyAllowance is how much of a stored reply is not counted against the room that its call frees. A call that
// deletes one small key can then still be retried safely.
const replyAllowance = 1 << 10

// footprint is what a call's changes would do to the size of the state.
type footprint struct {
	// alters is false if every key would be left as it is.
	alters bool
	// deletes is whether a key that exists would be deleted.
	deletes bool
	// growth is the bytes of keys and values that are added, less those that are removed.
	growth int
}

func measure(changes *store.Batch, state store.Reader) (footprint, error) {
	var f footprint
	for change := range changes.All() {
		old, found, err := state.Get(change.Key)
		if err != nil {
			return f, err
		}
		if found {
			f.growth -= len(change.Key) + len(old)
		}
		if change.Deleted {
			f.deletes = f.deletes || found
			f.alters = f.alters || found
			continue
		}
		f.growth += len(change.Key) + len(change.Value)
		f.alters = f.alters || !found || !bytes.Equal(old, change.Value)
	}
	return f, nil
}

// admitOnLowDisk decides on a call while the disk is low, and gives the changes to commit for it.
//
// A call that alters nothing is answered as a read, with no changes and no stored reply. One that deletes keys, and
// frees more than it writes, commits as usual. It may write something, since deleting a job or a timer also updates a
// count. Any other call gets the refusal. storedReply is the size of the reply that would be stored for retries.
func admitOnLowDisk(changes *store.Batch, state store.Reader, storedReply int, refusal error) (*store.Batch, error) {
	if changes == nil {
		return nil, nil
	}
	f, err := measure(changes, state)
	if err != nil {
		return nil, err
	}
	if !f.alters {
		return nil, nil
	}
	if f.deletes && f.growth+max(storedReply-replyAllowance, 0) < 0 {
		return changes, nil
	}
	return nil, refusal
}
