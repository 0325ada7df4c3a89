package pool

import (
	"errors"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestWhatALowDiskAdmits(t *testing.T) {
	var stored store.Batch
	stored.Put("small", []byte("1"))
	stored.Put("large", make([]byte, 5000))
	stored.Put("count", []byte("10"))
	state := store.NewMemory()
	testkit.Check(t, state.Write(&stored))

	for _, c := range []struct {
		changes     string // deletions by their keys, and puts as key=value
		storedReply int
		want        string
	}{
		{"small", 0, "commits"},
		{"small", replyAllowance, "commits"},
		{"small", 2 * replyAllowance, "is refused"},
		{"large", 5000, "commits"},
		{"small count=9", 0, "commits"},
		{"large new=text", 0, "commits"},
		{"small new=text", 0, "is refused"},
		{"count=9", 0, "is refused"},
		{"missing new=", 0, "is refused"},
		{"missing", 0, "is a read"},
		{"count=10", 0, "is a read"},
	} {
		var changes store.Batch
		for change := range strings.FieldsSeq(c.changes) {
			key, value, put := strings.Cut(change, "=")
			changes.Add(store.Change{Item: store.Item{Key: key, Value: []byte(value)}, Deleted: !put})
		}
		admitted, err := admitOnLowDisk(&changes, state, c.storedReply, replica.ErrDiskFull)
		got := "commits"
		if errors.Is(err, replica.ErrDiskFull) {
			got = "is refused"
		} else if admitted == nil {
			got = "is a read"
		}
		if got != c.want {
			t.Errorf("%q with a reply of %d bytes %s (%v); want that it %s", c.changes, c.storedReply, got, err, c.want)
		}
	}
}
