//go:build unix

package e2e

import (
	"encoding/binary"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	w "github.com/meshhost/meshhost/host/internal/wasmtest"
)

// makeDelivery leaves a dead letter, and a message, a publication and a timer that are failing. Format 2 was the first to have these.
func (n fixtureNode) makeDelivery() {
	ctx := n.Context()
	given(n.PutModule(ctx, "postman", w.Postman()))(n)
	given(n.PutPool(ctx, "post", client.PoolSpec{
		Module: "postman", Containers: 1, Retry: client.Retry{MaxDelay: client.Duration(time.Second)}, Subscribe: client.Channels{"post"},
		Allow: client.Allow{Send: []string{"post"}, Publish: client.Channels{"post"}},
	}))(n)
	for _, body := range []string{"dead letter#", "the message!"} {
		n.note("post", "", string(w.PostSend)+string(abi.Marshal(&abi.Outgoing{Body: []byte(body)})))
	}
	n.note("post", "", string(w.PostPublish)+string(abi.Marshal(&abi.Publication{Kind: "topic", Name: "post", Body: []byte("publication!")})))
	n.note("post", "", string(binary.LittleEndian.AppendUint64([]byte{w.PostTimer}, 0))+"a due timer!")
	n.awaitPost(3, 1)
}

func (n fixtureNode) awaitPost(waiting, parked int64) {
	testkit.Eventually(n.T, "the pool has what waits and what is parked", func() bool {
		pool := given(n.Pool(n.Context(), "post"))(n)
		return pool.Backlog.Messages == waiting && pool.DeadLetters == parked
	})
}

func (n fixtureNode) checkDelivery(format int) {
	var stored int
	for key, value := range notes {
		stored += len(key) + len(value)
	}
	testkit.Eventually(n.T, "the notes are counted", func() bool {
		pool := given(n.Pool(n.Context(), "notes"))(n)
		return !pool.Partial && pool.StoredBytes >= int64(stored) && pool.StoredBytes < int64(stored)+100
	})
	if format < 2 {
		return
	}
	n.awaitPost(3, 1)
	n.note("post", "", string(w.PostCure))
	given(n.RetryAllDeadLetters(n.Context(), "post"))(n)
	n.awaitPost(0, 0)
	if count := given(n.StateValue(n.Context(), "post", 0, ""))(n).Bytes(); binary.LittleEndian.Uint32(count) != 4 {
		n.Errorf("it has taken %v", count)
	}
}
