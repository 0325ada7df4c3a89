//go:build unix

package e2e

import (
	"cmp"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
	w "github.com/meshhost/meshhost/host/internal/wasmtest"
)

var remakeFixtures = flag.Bool("remake-fixtures", false, "make the present format's data folder and backup anew; never do so once it is released")

const (
	maxFixtureSize = 200_000
	fixtureAdmin   = "fixture-admin"
	century        = "876000h"
)

// fixture names the files of one format, without their extensions: a data folder, a
// backup of the same node, and the secret of a token in both.
func fixture(format int) string {
	return filepath.Join(testkit.Root(), "host", "e2e", "testdata", fmt.Sprint("format", format))
}

func TestEveryFormatStillOpens(t *testing.T) {
	if *remakeFixtures {
		makeFixture(t, fixture(datadir.Format))
	}
	for format := 1; format <= datadir.Format; format++ {
		files := fixture(format)
		t.Run(fmt.Sprint("folder ", format), func(t *testing.T) {
			dir := t.TempDir()
			tar(t, dir, "-xzf", files+".tar.gz")
			n := serveFixture(t, dir)
			n.checkReplicated(files)
			n.checkDelivery(format)
			n.checkLocal()
		})
		t.Run(fmt.Sprint("backup ", format), func(t *testing.T) {
			dir := t.TempDir()
			ends(t, dir, true, "restored", "restore", files+".backup", "--data", "data")
			n := serveFixture(t, dir)
			n.checkReplicated(files)
			n.checkDelivery(format)
		})
	}
}

func tar(t *testing.T, dir string, args ...string) {
	if output, err := testkit.Command(dir, "tar", args...).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
}

// notebook stores a call's body under the call's key, or with no body replies with what is there. A body
// under the empty key becomes the payload of a timer, and any timer's payload is stored under "rung".
func notebook(due time.Time) []byte {
	const key, body, room = 16, 2048, 1 << 17
	var m w.Module
	read, write, context := m.Host("input_read"), m.Host("output_write"), m.Host("context_get")
	get, put, timer := m.Host("state_get"), m.Host("state_put"), m.Host("timer_set")
	m.Data(0, "rung")
	m.Callback(abi.Call, w.Call(context, 1, key, body-key), w.LocalSet(1), w.Call(read, body, room), w.I32Eqz,
		w.If(w.I32(body), w.I32(key), w.LocalGet(1), w.Call(get, body, room), w.Call(write), w.Return),
		w.LocalGet(1), w.I32Eqz, w.If(w.I32(0), w.I32(4), w.I64(due.UnixNano()), w.I32(body), w.LocalGet(0), w.Call(timer), w.Return),
		w.I32(key), w.LocalGet(1), w.I32(body), w.LocalGet(0), w.Call(put))
	m.Callback(abi.Timer, w.Call(read, body, room), w.Drop, w.I32(0), w.I32(4), w.I32(body), w.LocalGet(0), w.Call(put))
	return m.Plugin(3)
}

// notes has a value that is large enough for the value log.
var notes = map[string]string{"first": "a note", "binary": "\x00\xff\x01", "large": strings.Repeat("meshhost", 9000), "once": "the second of two"}

var (
	fixtureOnce  = client.Call{Pool: "notes", Method: "m", Key: "once", Body: []byte("the first of two"), IdempotencyKey: "kept"}
	fixtureJob   = client.JobSpec{Cron: "30 2 * * *", Timezone: "Europe/Berlin", JobCall: client.JobCall{Pool: "notes", Method: "m", Key: "job", Input: "from the job"}}
	fixtureEvent = time.Date(2024, 1, 15, 12, 0, 0, 0, time.UTC)
)

type fixtureNode struct {
	*testing.T
	*client.Client
	process *testkit.Process
}

func serveFixture(t *testing.T, dir string) fixtureNode {
	p := meshhost(t, dir, "serve", "--data", "data", "--token", fixtureAdmin, "--cluster-secret", "fixture-secret",
		"--bus-retention", century, "--streams-retention", century, "--registry-task-retention", century)
	// Without retries, a call has only the idempotency key that it is given.
	c, err := client.New(client.Options{URL: p.URL(), Token: fixtureAdmin, RetryFor: -1})
	testkit.Check(t, err)
	return fixtureNode{t, c, p}
}

func given[T any](value T, err error) func(fixtureNode) T {
	return func(n fixtureNode) T {
		n.Helper()
		testkit.Check(n.T, err)
		return value
	}
}

func (n fixtureNode) note(pool, key, body string) string {
	n.Helper()
	return string(given(n.Call(n.Context(), client.Call{Pool: pool, Method: "m", Key: key, Body: []byte(body)}))(n).Body)
}

func makeFixture(t *testing.T, files string) {
	dir, ctx := t.TempDir(), t.Context()
	n := serveFixture(t, dir)
	due := time.Now().Add(30 * time.Second)
	given(n.PutModule(ctx, "notebook", notebook(due)))(n)
	given(n.PutPool(ctx, "notes", client.PoolSpec{Module: "notebook", Containers: 4, Config: client.PluginConfig{"colour": "green"}}))(n)
	given(n.PutPool(ctx, "alarm", client.PoolSpec{Module: "notebook", Containers: 1}))(n)
	n.note("alarm", "", "wake up")
	n.makeDelivery()
	given(n.Call(ctx, fixtureOnce))(n)
	for key, value := range notes {
		n.note("notes", key, value)
	}
	token := given(n.CreateToken(ctx, client.TokenSpec{Name: "reader", Scopes: []client.Scope{"read"}}))(n)
	given(n.PutJob(ctx, "nightly", fixtureJob))(n)
	given(n.PauseJob(ctx, "nightly"))(n)
	given(n.RunJob(ctx, "nightly"))(n)
	task := given(n.Submit(ctx, client.TaskSpec{Skill: "review", Payload: []byte(`{"page":7}`)}))(n)
	given(n.Heartbeat(ctx, client.Heartbeat{AgentInfo: client.AgentInfo{ID: "ada"}, SkillNames: []string{"review"}}, time.Minute))(n)
	testkit.Check(t, n.UpdateTask(ctx, task, client.TaskUpdate{Outcome: client.Outcome{State: client.TaskCompleted, Result: "approved"}}))
	given(n.Ingest(ctx, []client.Event{{ID: "e1", Time: fixtureEvent, Text: "The certificate expires."}, {ID: "e2", Time: fixtureEvent.Add(time.Minute), Text: "The disk was replaced."}}))(n)
	given(n.Send(ctx, 1, "alerts", []byte("on the bus")))(n)
	given(n.Append(ctx, "plans", []byte("lunch?")))(n)
	given(n.Append(ctx, "plans", []byte("yes")))(n)
	testkit.Eventually(t, "the job has run, the events are summarized and the message has arrived", func() bool {
		return given(n.Job(ctx, "nightly"))(n).Runs == 1 && len(given(n.Messages(ctx, "alerts", client.Read{}))(n)) == 1 &&
			slices.ContainsFunc(given(n.TOC(ctx, "segment", ""))(n).Nodes, func(s client.TOCNode) bool { return s.State == "complete" })
	})
	write(t, files+".token", token.Secret+"\n")
	ends(t, dir, true, "stopped", "stop", "--data", "data")
	testkit.Check(t, n.process.Exit())
	prolongReceipt(t, filepath.Join(dir, "data", "store"))

	n = serveFixture(t, dir)
	ends(t, dir, true, "sound", "backup", files+".backup", "--url", n.process.URL(), "--token", fixtureAdmin)
	// The crash leaves logs to replay, Raft's and Badger's.
	n.note("notes", "last", "in the log")
	if n.process.Crash(); time.Now().After(due) {
		t.Fatal("the timer was due before the node had stopped; try again")
	}
	// Compiled code is of one machine.
	testkit.Check(t, os.RemoveAll(filepath.Join(dir, "data", "cache")))
	tar(t, dir, "-czf", files+".tar.gz", "data")
	if size := len(read(t, files+".tar.gz")); size > maxFixtureSize {
		t.Fatalf("the archive has %d bytes", size)
	}
}

// prolongReceipt gives the idempotency key a century, as no setting can.
func prolongReceipt(t *testing.T, dir string) {
	db, err := store.OpenBadger(store.BadgerOptions{Dir: dir})
	testkit.Check(t, err)
	var receipts store.Batch
	err = db.Scan("", "", func(item store.Item) bool {
		if item.Expires != 0 && strings.HasSuffix(item.Key, fixtureOnce.IdempotencyKey) {
			item.Expires = time.Now().AddDate(100, 0, 0).Unix()
			receipts.Add(store.Change{Item: item})
		}
		return true
	})
	if err := cmp.Or(err, db.Write(&receipts), db.Close()); err != nil || receipts.Len() != 1 {
		t.Fatalf("found %d receipts: %v", receipts.Len(), err)
	}
}

// checkReplicated reads back what both a data folder and a backup hold.
func (n fixtureNode) checkReplicated(files string) {
	ctx := n.Context()
	if pool := given(n.Pool(ctx, "notes"))(n); pool.Module != "notebook" || pool.Containers != 4 || pool.Config["colour"] != "green" {
		n.Errorf("the pool is %+v", pool)
	}
	if !given(n.Call(ctx, fixtureOnce))(n).Replayed {
		n.Error("the idempotency key is forgotten")
	}
	for key, want := range notes {
		if got := n.note("notes", key, ""); got != want {
			n.Errorf("the note %q is %.50q", key, got)
		}
	}
	testkit.Eventually(n.T, "the timer rings", func() bool {
		entry, _ := n.StateValue(ctx, "alarm", 0, "rung")
		var timer abi.DueTimer
		return abi.Unmarshal(entry.Bytes(), &timer) == nil && string(timer.Payload) == "wake up"
	})

	secret := strings.TrimSpace(read(n.T, files+".token"))
	for line, want := range map[string]int{"GET ": http.StatusOK, "DELETE ": http.StatusForbidden} {
		if status, reply := testkit.Ask(n.T, line+n.process.URL()+"/v1/pools/notes", "", "Authorization", "Bearer "+secret); status != want {
			n.Errorf("%swith the token gave %d %s", line, status, reply)
		}
	}
	if job := given(n.Job(ctx, "nightly"))(n); job.JobCall != fixtureJob.JobCall || job.Cron != fixtureJob.Cron || job.Timezone != fixtureJob.Timezone ||
		job.State != client.JobPaused || job.Runs != 1 || n.note("notes", "job", "") != string(fixtureJob.Input) {
		n.Errorf("the job is %+v", job)
	}
	if tasks := given(n.Tasks(ctx, client.TaskCompleted, "", 0))(n); len(tasks) != 1 || string(tasks[0].Payload) != `{"page":7}` || tasks[0].Result != "approved" || tasks[0].Assignee != "ada" {
		n.Errorf("the tasks are %+v", tasks)
	}
	if events := given(n.Events(ctx, client.EventQuery{}))(n).Events; len(events) != 2 || !events[0].Time.Equal(fixtureEvent) || events[1].Text != "The disk was replaced." {
		n.Errorf("the events are %+v", events)
	}
	if segments := given(n.TOC(ctx, "segment", ""))(n).Nodes; len(segments) != 1 || segments[0].State != "complete" || len(segments[0].Bullets) == 0 {
		n.Errorf("the segments are %+v", segments)
	}
	if hits := given(n.Search(ctx, "certificates", 0))(n).Hits; !slices.ContainsFunc(hits, func(h client.Hit) bool { return h.EventID == "e1" }) {
		n.Errorf("the search found %+v", hits)
	}
}

// checkLocal reads back what is not in the backup: the write after it, and what belongs to one node.
func (n fixtureNode) checkLocal() {
	if got := n.note("notes", "last", ""); got != "in the log" {
		n.Errorf("the last note is %q", got)
	}
	if got := given(n.Messages(n.Context(), "alerts", client.Read{}))(n); len(got) != 1 || string(got[0].Bytes()) != "on the bus" {
		n.Errorf("the bus has %+v", got)
	}
	next := given(n.Append(n.Context(), "plans", []byte("noon")))(n)
	if got := given(n.ReadStream(n.Context(), "plans", client.Read{}))(n); len(got) != 3 || string(got[0].Bytes()) != "lunch?" || string(got[1].Bytes()) != "yes" || !slices.Equal(next.Parents, []string{got[1].ID}) {
		n.Errorf("the stream has %+v", got)
	}
}
