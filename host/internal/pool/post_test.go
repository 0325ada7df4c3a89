package pool

import (
	"testing"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// A released node would take the two together for a malformed traceparent, and begin another trace.
func TestAMessageHasItsTracestateOnlyOnceEveryNodeCanReadIt(t *testing.T) {
	const parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	r := startWithoutData(t)
	stored := func() string {
		p := r.newPost(newContainerID(control.PoolID{Major: 1}, 0), store.NewMemory(), &store.Batch{})
		testkit.Check(t, p.send(Destination{}, parent+" a=1", nil))
		key := p.messageKey(Destination{}, 1)
		value, _, err := p.state.Get(key)
		testkit.Check(t, err)
		message, err := decodePosted(store.Item{Key: key, Value: value})
		testkit.Check(t, err)
		return message.Trace
	}
	if trace := stored(); trace != parent {
		t.Errorf("under protocol 1 it has %q", trace)
	}
	testkit.Check(t, r.config.Control.SetProtocol(t.Context(), r.config.Control.Catalog(), 2))
	if trace := stored(); trace != parent+" a=1" {
		t.Errorf("under protocol 2 it has %q", trace)
	}
}
