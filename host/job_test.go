package host_test

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func (n node) jobPool(name string, wasm []byte) {
	n.t.Helper()
	n.upload(name, wasm)
	n.pool(name, client.PoolSpec{Module: name, Limits: client.Limits{Timeout: client.Duration(10 * time.Minute)}})
}

// job makes one that, unless it has a schedule, runs only when asked.
func (n node) job(name string, spec client.JobSpec) {
	n.t.Helper()
	spec.Cron = cmp.Or(spec.Cron, "@every 1000h")
	_, err := n.PutJob(n.t.Context(), name, spec)
	testkit.Check(n.t, err)
}

func (n node) awaitJob(name string, condition func(client.Job) bool) (job client.Job) {
	n.t.Helper()
	testkit.Eventually(n.t, "the job "+name+" gets there", func() bool {
		var err error
		job, err = n.Job(n.t.Context(), name)
		testkit.Check(n.t, err)
		return condition(job)
	})
	return job
}

// runJob expects a run to have a result, and text in its output or error.
func (n node) runJob(name string, want client.JobResult, text string) client.Job {
	n.t.Helper()
	before, err := n.RunJob(n.t.Context(), name)
	testkit.Check(n.t, err)
	job := n.awaitJob(name, func(j client.Job) bool { return j.Runs > before.Runs })
	if o := job.History[0]; o.Result != want || !o.Manual || !strings.Contains(o.Output+o.Error, text) {
		n.t.Errorf("the run of %s ended as %+v; want %s with %q", name, o, want, text)
	}
	return job
}

func TestJobsTickAndSurviveARestart(t *testing.T) {
	t.Parallel()
	config := host.Config{Data: t.TempDir()}
	n := start(t, config)
	n.jobPool("tally", wasmtest.Tally())
	n.job("j", client.JobSpec{Cron: "* * * * * *", JobCall: client.JobCall{Pool: "tally", Method: "add", Key: "k", Input: "x"}})
	n.awaitJob("j", func(j client.Job) bool { return j.Runs >= 1 })
	testkit.Check(t, n.host.Close())

	n = start(t, config)
	n.awaitJob("j", func(j client.Job) bool { return j.Runs >= 3 })
	_, err := n.PauseJob(t.Context(), "j")
	testkit.Check(t, err)
	job := n.awaitJob("j", func(j client.Job) bool {
		tally, _ := n.try("tally", "get", "k", "")
		return j.LastResult == client.JobSkippedPaused && tally == string(binary.LittleEndian.AppendUint32(nil, uint32(j.Runs)))
	})
	_, err = n.ResumeJob(t.Context(), "j")
	testkit.Check(t, err)
	n.awaitJob("j", func(j client.Job) bool { return j.Runs > job.Runs })
	testkit.Check(t, n.DeleteJob(t.Context(), "j"))
	refused(t, n.DeleteJob(t.Context(), "j"), client.NotFound, `there is no job "j"`)
}

func TestJobsThatFail(t *testing.T) {
	t.Parallel()
	n := start(t, host.Config{})
	more := func(callback abi.Callback, size int32) []byte {
		var m wasmtest.Module
		m.Callback(callback, wasmtest.Call(m.Host("output_write"), 0, size), wasmtest.Drop, wasmtest.I32(int32(abi.StatusMore)))
		return m.Plugin(2)
	}
	for _, c := range []struct {
		name, method string
		wasm         []byte
		timeout      time.Duration
		cause        string
	}{
		{"spin", "", wasmtest.SpinIn(abi.Job), 50 * time.Millisecond, "passed its timeout of 50ms"},
		{"endless", "", more(abi.Job, 1), 50 * time.Millisecond, "passed its timeout of 50ms"},
		{"large", "", more(abi.Job, 65<<10), 0, "the limit is 64KiB"},
		{"more", "m", more(abi.Call, 1), 0, "only a job may"},
		{"trap", "m", wasmtest.Exit(3), 0, "exit"},
	} {
		n.jobPool(c.name, c.wasm)
		n.job(c.name, client.JobSpec{JobCall: client.JobCall{Pool: c.name, Method: c.method}, Timeout: client.Duration(c.timeout)})
		if job := n.runJob(c.name, client.JobFailed, c.cause); job.Errors != 1 || job.State != client.JobIdle {
			t.Errorf("after a failure the job is %+v", job)
		}
	}
	n.upload("trap", wasmtest.Echo())
	n.runJob("trap", client.JobSuccess, "")
	testkit.Check(t, n.DeletePool(t.Context(), "trap"))
	n.runJob("trap", client.JobFailed, "no pool")
}

func TestJobSpecs(t *testing.T) {
	t.Parallel()
	n := start(t, host.Config{})
	n.jobPool("echo", wasmtest.Echo())
	send := func(method, path, body string, want int, text string) string {
		t.Helper()
		status, reply := n.raw(method, path, n.host.Token(), strings.NewReader(body))
		if status != want || !strings.Contains(reply, text) {
			t.Errorf("%s %s %.80q gave %d %s; want %d with %q", method, path, body, status, reply, want, text)
		}
		return reply
	}
	const good = "cron: '@yearly'\npool: echo\nmethod: m\n"
	for body, cause := range map[string]string{
		`{"cron":"TZ=0","pool":"echo"}`:                               "invalid timezone",
		`{"cron":"*/0 * * * *","pool":"echo"}`:                        "the step of the minute",
		`{"cron":"0 0 30 2 *","pool":"echo"}`:                         "never comes",
		`{"cron":"TZ=America/New_York * 2 8-14 3 */7","pool":"echo"}`: "never comes",
		`{"cron":"@daily"}`:                                           "names no pool",
		`{"cron":"@daily","pool":"nope"}`:                             "nope",
		`{"cron":"@daily","pool":"_scheduler","method":"tick"}`:       "system pool",
		`{"cron":"@daily","pool":"echo"}`:                             "does not export meshhost_job",
		good + "timezone: Mars/Olympus":                               "Mars/Olympus",
		good + "overlap: queue":                                       "skip or concurrent",
		good + "missed: all":                                          "once or skip",
		good + "jitter: -1s":                                          "not a duration",
		good + "timeout: 25h":                                         "the limit is 24h",
		good + "timout: 1s":                                           "did you mean",
	} {
		send("PUT", "/v1/jobs/j", body, http.StatusBadRequest, cause)
	}
	send("PUT", "/v1/jobs/j", good+"input: "+strings.Repeat("x", 17<<10), http.StatusRequestEntityTooLarge, "16KiB")
	send("PUT", "/v1/jobs/J", good, http.StatusBadRequest, "can't name a job")
	send("POST", "/v1/jobs/j/run", "", http.StatusNotFound, "there is no job")
	send("PUT", "/v1/jobs/j", good+"input: {a: [1, x]}", http.StatusOK, `"last_run":null`)
	n.runJob("j", client.JobSuccess, `{"a":[1,"x"]}`)
	described := send("GET", "/v1/jobs/j", "", http.StatusOK, `"last_result":"success"`)
	send("PUT", "/v1/jobs/j", described, http.StatusOK, described)

	const preview = "/v1/cron/preview?cron=30+2+*+*+*&timezone=Europe/Berlin"
	send("GET", preview+"&after=2030-03-30T12:00:00+01:00&count=2", "", http.StatusOK, `{"times":["2030-03-31T03:00:00+02:00","2030-04-01T02:30:00+02:00"]}`)
	send("GET", preview+"&after=9999-12-31T00:00:00Z", "", http.StatusOK, `{"times":["9999-12-31T02:30:00+01:00"]}`)
	for _, query := range []string{"after=tomorrow", "count=0", "count=1001"} {
		send("GET", preview+"&"+query, "", http.StatusBadRequest, query[:5]+" is")
	}
}

func TestBuiltInJobs(t *testing.T) {
	t.Parallel()
	n := start(t, host.Config{Data: t.TempDir()})
	if list, err := n.Jobs(t.Context(), "", 1); err != nil || list.Scheduler != client.JobRunning || list.Jobs[0].Name != "compaction" || !list.Jobs[0].Builtin {
		t.Fatalf("a fresh node lists %+v, %v", list, err)
	}
	n.job("compaction", client.JobSpec{})
	n.runJob("compaction", client.JobSuccess, "")
	refused(t, n.DeleteJob(t.Context(), "compaction"), client.Conflict, "pause it instead")
	n.jobPool("echo", wasmtest.Echo())
	_, err := n.PutJob(t.Context(), "compaction", client.JobSpec{Cron: "@daily", JobCall: client.JobCall{Pool: "echo", Method: "m"}})
	refused(t, err, client.Invalid, "built in")
}

func TestTokensSeeOnlyTheirPoolsJobs(t *testing.T) {
	t.Parallel()
	n, ctx := start(t, host.Config{}), t.Context()
	spec := func(pool string) client.JobSpec {
		return client.JobSpec{Cron: "@yearly", JobCall: client.JobCall{Pool: pool, Method: "m"}}
	}
	for _, pool := range []string{"mine", "theirs"} {
		n.jobPool(pool, wasmtest.Echo())
		for i := range 3 {
			n.job(fmt.Sprint("j", i, pool), spec(pool))
		}
	}
	holder := func(scope wire.Scope, pools ...string) *client.Client {
		token, err := n.CreateToken(ctx, client.TokenSpec{Name: string(scope), Scopes: []wire.Scope{scope}, Pools: pools})
		testkit.Check(t, err)
		c, err := client.New(client.Options{URL: n.host.URL(), Token: token.Secret})
		testkit.Check(t, err)
		return c
	}
	tied, reader := holder(wire.ScopeDeploy, "mi*"), holder(wire.ScopeRead)
	first, err := tied.Jobs(ctx, "", 2)
	testkit.Check(t, err)
	rest, err := tied.Jobs(ctx, first.Next, 2)
	if err != nil || len(first.Jobs) != 2 || first.Next != "j1mine" || len(rest.Jobs) != 1 || rest.Jobs[0].Name != "j2mine" || rest.Next != "" {
		t.Errorf("the pages are %+v and %+v, %v", first, rest, err)
	}
	denied := func(_ client.Job, err error) { t.Helper(); refused(t, err, client.Denied, "") }
	denied(tied.Job(ctx, "j0theirs"))
	denied(tied.RunJob(ctx, "j0theirs"))
	denied(tied.PauseJob(ctx, "compaction"))
	denied(tied.PutJob(ctx, "j0theirs", spec("mine")))
	denied(tied.PutJob(ctx, "j0mine", spec("theirs")))
	denied(reader.PauseJob(ctx, "j0mine"))
	_, err = tied.PauseJob(ctx, "j0mine")
	testkit.Check(t, err)
	if job, err := reader.Job(ctx, "j0mine"); err != nil || job.State != client.JobPaused {
		t.Errorf("a reader sees %+v, %v", job, err)
	}
}

func TestAStopDoesNotOutwaitAJob(t *testing.T) {
	t.Parallel()
	config := host.Config{Data: t.TempDir(), DrainTimeout: host.Duration(50 * time.Millisecond)}
	n := start(t, config)
	n.jobPool("slow", wasmtest.Sleep(time.Hour))
	n.job("j", client.JobSpec{JobCall: client.JobCall{Pool: "slow", Method: "m"}})
	_, err := n.RunJob(t.Context(), "j")
	testkit.Check(t, err)
	testkit.Eventually(t, "the plugin runs", func() bool {
		pool, _ := n.Pool(t.Context(), "slow")
		return pool.Instances > 0
	})
	testkit.Check(t, n.host.Close())
	if job, err := start(t, config).Job(t.Context(), "j"); err != nil || job.State != client.JobRunning || job.Runs != 0 {
		t.Errorf("after a restart the job is %+v, %v", job, err)
	}
}
