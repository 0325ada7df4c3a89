package host_test

import (
	"strings"
	"sync"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
)

func TestAMessageIsTakenOnceUnderItsIdempotencyKey(t *testing.T) {
	n := start(t, host.Config{Token: "t"})
	const toStream, toBus = "POST /v1/streams/s/messages", "POST /v1/bus/send"
	for line, body := range map[string]string{toStream: `{"body":"x"}`, toBus: `{"to":1,"topic":"a","body":"x"}`} {
		replies := make([]exchange, 16)
		var sending sync.WaitGroup
		for i := range replies {
			sending.Go(func() { replies[i] = n.exchange(line, "t", body, "Idempotency-Key", "k") })
		}
		sending.Wait()
		fresh := 0
		for _, reply := range replies {
			if reply.status/100 != 2 || reply.body != replies[0].body || reply.header.Get("Meshhost-Idempotent") == "" {
				t.Errorf("%s gave %+v and %+v", line, replies[0], reply)
			}
			if reply.header.Get("Meshhost-Replayed") == "" {
				fresh++
			}
		}
		if fresh != 1 {
			t.Errorf("%d replies to %s are not marked as replayed", fresh, line)
		}
	}
	for _, c := range []struct {
		line, key, body string
		status          int
	}{
		{toStream, "k", `{"body_base64":"eA=="}`, 200}, // the same bytes
		{toStream, "k", `{"body":"y"}`, 409},
		{toStream, strings.Repeat("k", 257), `{"body":"y"}`, 413},
		{"POST /v1/streams/other/messages", "k", `{"body":"y"}`, 200},
		{toBus, "k", `{"to":1,"topic":"a","body":"y"}`, 409},
		{toBus, "k", `{"to":1,"topic":"b","body":"x"}`, 409},
		{toBus, "k", `{"topic":"a","body":"x"}`, 409},
		{toBus, "refused", `{"to":9,"topic":"b","body":"x"}`, 404},
		{toBus, "refused", `{"to":1,"topic":"b","body":"x"}`, 202}, // a refusal does not use the key up
	} {
		if got := n.exchange(c.line, "t", c.body, "Idempotency-Key", c.key); got.status != c.status {
			t.Errorf("%+v gave %+v", c, got)
		}
	}
	inStream, _ := n.ReadStream(t.Context(), "s", client.Read{})
	inInbox, _ := n.Messages(t.Context(), "a", client.Read{})
	if len(inStream) != 1 || inStream[0].Origin != "" || len(inInbox) != 1 {
		t.Errorf("the stream has %+v, and the inbox %+v", inStream, inInbox)
	}
}
