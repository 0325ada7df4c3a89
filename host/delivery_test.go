package host_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// postmen starts a node with some pools of wasmtest.Postman, which may send to each other.
func postmen(t *testing.T, config host.Config, specs map[string]client.PoolSpec) node {
	n := start(t, config)
	n.upload("postman", wasmtest.Postman())
	for name, spec := range specs {
		spec.Module, spec.Containers = "postman", max(spec.Containers, 1)
		spec.Allow = client.Allow{Send: []string{"*"}, Publish: client.Channels{"*", "stream:*"}}
		n.pool(name, spec)
	}
	return n
}

func labelled(number int, kind byte) string {
	return fmt.Sprintf("%0*d%c", wasmtest.LabelSize-1, number, kind)
}

func sendCall(pool, key, body string) string {
	return string(wasmtest.PostSend) + string(abi.Marshal(&abi.Outgoing{Pool: pool, Key: key, Body: []byte(body)}))
}

// postMany makes calls in batches, and gives the errors of those that fail.
func (n node) postMany(pool string, count int, body func(i int) string) (failures []error) {
	n.t.Helper()
	for first := 0; first < count; first += 1000 {
		var calls []client.BatchCall
		for i := first; i < min(first+1000, count); i++ {
			calls = append(calls, client.BatchCall{Method: "m", Body: []byte(body(i))})
		}
		results, err := n.Batch(n.t.Context(), client.Batch{Pool: pool, Calls: calls})
		testkit.Check(n.t, err)
		for _, result := range results {
			if result.Err != nil {
				failures = append(failures, result.Err)
			}
		}
	}
	return failures
}

// awaitTaken waits until a pool of one container has taken that many messages and timers.
func (n node) awaitTaken(pool string, count int) {
	n.t.Helper()
	testkit.Eventually(n.t, fmt.Sprintf("%s has taken %d", pool, count), func() bool {
		entry, _ := n.StateValue(n.t.Context(), pool, 0, "")
		return bytes.Equal(entry.Bytes(), binary.LittleEndian.AppendUint32(nil, uint32(count)))
	})
}

func (n node) describe(pool string) client.Pool {
	n.t.Helper()
	described, err := n.Pool(n.t.Context(), pool)
	testkit.Check(n.t, err)
	return described
}

func (n node) awaitLetters(pool string, count int64) {
	n.t.Helper()
	testkit.Eventually(n.t, fmt.Sprintf("%s has %d dead letters", pool, count), func() bool { return n.describe(pool).DeadLetters == count })
}

type lockedBuffer struct {
	sync.Mutex
	bytes.Buffer
}

func (b *lockedBuffer) Write(data []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.Buffer.Write(data)
}

func (b *lockedBuffer) count(text string) int {
	b.Lock()
	defer b.Unlock()
	return strings.Count(b.String(), text)
}

func TestAFullLaneIsRefusedAloneAndShows(t *testing.T) {
	var log lockedBuffer
	n := postmen(t, host.Config{Token: "t", Logger: slog.New(slog.NewTextHandler(&log, nil))}, map[string]client.PoolSpec{"from": {}, "sick": {}, "well": {}})
	failures := n.postMany("from", 10_001, func(i int) string { return sendCall("sick", "", labelled(i, wasmtest.FailsAlways)) })
	if len(failures) != 1 {
		t.Fatalf("%d of 10,001 were refused", len(failures))
	}
	refused(t, failures[0], client.Overloaded, "10000 messages for sick/0")
	if failures := n.postMany("from", 5000, func(i int) string { return sendCall("well", "", labelled(i, wasmtest.TakesAtOnce)) }); failures != nil {
		t.Fatal(failures[0])
	}
	n.awaitTaken("well", 5000)

	testkit.Eventually(t, "the metrics show what is stuck", func() bool {
		_, page := n.raw("GET", "/metrics", "t", nil)
		return strings.Contains(page, `meshhost_backlog_messages{pool="from"} 10000`) && strings.Contains(page, `meshhost_backlog_failing{pool="from"} 1`) &&
			!strings.Contains(page, `meshhost_backlog_oldest_seconds{pool="from"} 0`+"\n") && !strings.Contains(page, `meshhost_delivery_failures_total{pool="sick"} 0`)
	})
	if log.count(`will be tried again" pool=sick`) == 0 {
		t.Error("the node's log says nothing of the failures")
	}
	n.expect("", "sick", "m", "", string(wasmtest.PostCure))
	n.awaitTaken("sick", 10_000)
}

func TestASendThatCanNeverSucceedIsRefusedInItsCall(t *testing.T) {
	n := postmen(t, host.Config{}, map[string]client.PoolSpec{"from": {}})
	n.upload("echo", wasmtest.Echo())
	n.pool("deaf", client.PoolSpec{Module: "echo"})
	if _, err := n.try("from", "m", "", sendCall("deaf", "", "x")); client.CodeOf(err) != client.PluginError || n.describe("from").Backlog.Messages != 0 {
		t.Errorf("a send to a pool without a message callback gave %v", err)
	}
}

func TestThousandsOfLanesLeaveTheMailboxToCalls(t *testing.T) {
	n := postmen(t, host.Config{MailboxSize: 2}, map[string]client.PoolSpec{"from": {}, "to": {Containers: 2048}})
	failures := n.postMany("from", 4000, func(i int) string { return sendCall("to", strconv.Itoa(i), labelled(i, wasmtest.TakesAtOnce)) })
	if failures != nil {
		t.Fatal(failures[0])
	}
	testkit.Eventually(t, "all are delivered", func() bool {
		n.expect("", "from", "m", "", string(wasmtest.PostCure))
		return n.describe("from").Backlog.Messages == 0
	})
}

func TestDeadLettersArePagedAndRetriedInOrderAndBounded(t *testing.T) {
	n := postmen(t, host.Config{}, map[string]client.PoolSpec{"p": {Retry: client.Retry{MaxDelay: client.Duration(10 * time.Millisecond)}}})
	for first := 0; first < 10_002; first += 5001 {
		if failures := n.postMany("p", 5001, func(i int) string { return sendCall("p", "", labelled(first+i, wasmtest.FailsForGood)) }); failures != nil {
			t.Fatal(failures[0])
		}
		n.awaitLetters("p", min(int64(first+5001), 10_000))
	}
	testkit.Eventually(t, "the last two stay in the outbox", func() bool {
		backlog := n.describe("p").Backlog
		return backlog.Messages == 2 && strings.Contains(backlog.LastError, "can't be parked until")
	})
	seen := 0
	for after, more := "", true; more; {
		page, err := n.DeadLetters(t.Context(), "p", after)
		testkit.Check(t, err)
		for _, letter := range page.DeadLetters {
			if want := labelled(seen, wasmtest.FailsForGood); string(letter.Bytes()) != want {
				t.Fatalf("letter %d is %+v", seen, letter)
			}
			seen++
		}
		after, more = page.Next, page.Next != ""
	}
	n.expect("", "p", "m", "", string(wasmtest.PostCure))
	result, err := n.RetryAllDeadLetters(t.Context(), "p")
	if seen != 10_000 || result.Done != seen || err != nil {
		t.Errorf("%d were listed, and the retry gave %+v, %v", seen, result, err)
	}
	n.awaitTaken("p", 10_002)
}

func TestDeadLetterRoutes(t *testing.T) {
	n := postmen(t, host.Config{Token: "t"}, map[string]client.PoolSpec{"p": {}, "other": {}})
	n.postMany("p", 3, func(i int) string { return sendCall("p", "", labelled(i, wasmtest.FailsForGood)) })
	n.awaitLetters("p", 3)
	id := n.describe("p").ID + "/0/"
	const list, retry, discard = "GET /v1/pools/p/dead-letters", "POST /v1/pools/p/dead-letters/retry", "DELETE /v1/pools/p/dead-letters"
	for _, c := range []struct {
		route, body string
		status      int
		text        string
	}{
		{list + "?limit=1", "", 200, `"to":"p/0","topic":"","body":"00000000000#","reason":"it is sick"`},
		{list + "?limit=2", "", 200, `"next":"`},
		{list + "?limit=0", "", 400, "limit"},
		{list + "?after=" + strings.Repeat("z", 9000), "", 200, `{"dead_letters":[]}`},
		{"GET /v1/pools/other/dead-letters", "", 200, `{"dead_letters":[]}`},
		{"GET /v1/pools/none/dead-letters", "", 404, "no pool"},
		{"GET /v1/pools/_audit/dead-letters", "", 404, "no pool"},
		{"GET /v1/pools/none/backlog", "", 404, "no pool"},
		{"GET /v1/pools/p/backlog", "", 200, `"dead_letters":3,"lanes":[]`},
		{retry, "", 200, `{"done":0,"failed":3,`},
		{retry, "\ufeff{}\r\n", 200, `"error":{"code":"plugin_error","message":"it is sick"}`},
		{list + "?limit=1", "", 200, `"attempts":3`},
		{discard, `{"ids":[]}`, 200, `{"done":0,"failed":0}`},
		{discard, `{"ids":null}`, 400, "ids is null"},
		{discard, `{"id":["x"]}`, 400, `unknown field`},
		{discard, `["x"]`, 400, "object"},
		{discard + "?ids=x", "", 400, "no query"},
		{discard, `{"ids":["x"` + strings.Repeat(`,"x"`, 1000) + `]}`, 413, "1000"},
		{discard, `{"ids":["` + id + `1","nothing"]}`, 404, "nothing was done"},
		{"DELETE /v1/pools/other/dead-letters", `{"ids":["` + id + `1"]}`, 404, "no dead letter"},
		{discard, `{"ids":["` + id + `1"]}`, 200, `{"done":1,"failed":0}`},
		{discard, "", 200, `{"done":2,"failed":0}`},
		{"GET /v1/pools/p", "", 200, `"stored_bytes":0,"backlog":{"messages":0,"bytes":0},"dead_letters":0`},
	} {
		method, path, _ := strings.Cut(c.route, " ")
		if status, body := n.raw(method, path, "t", strings.NewReader(c.body)); status != c.status || !strings.Contains(body, c.text) {
			t.Errorf("%.80s with %.60q gave %d %.400s", c.route, c.body, status, body)
		}
	}
}

func TestRetryAndLimitsInASpec(t *testing.T) {
	n := postmen(t, host.Config{Token: "t"}, nil)
	for spec, want := range map[string]string{
		``:                                     `"retry":{"for":"10m0s","max_delay":"15s"}`,
		`retry: {attempts: 2}`:                 `"retry":{"for":"10m0s","attempts":2,"max_delay":"15s"}`,
		`retry: {for: 2h, max_delay: 1m}`:      `"retry":{"for":"2h0m0s","max_delay":"1m0s"}`,
		`retry: {attempts: -1}`:                "attempts",
		`retry: {for: 10}`:                     "not a duration",
		`retry: {for: 721h}`:                   "retry.for is 721h0m0s; the limit",
		`retry: {max_delay: 1ns}`:              "retry.max_delay is 1ns",
		`retry: {maxDelay: 1s}`:                "max_delay",
		`limits: {storage: 1GiB, backlog: 1M}`: `"storage":"1GiB","backlog":"1000000B"`,
		`limits: {backlog: 5GiB}`:              "limits.backlog is 5GiB; the limit is 4GiB",
	} {
		if _, body := n.raw("PUT", "/v1/pools/p", "t", strings.NewReader("module: postman\n"+spec)); !strings.Contains(body, want) {
			t.Errorf("%s gave %.400s", spec, body)
		}
	}
}
