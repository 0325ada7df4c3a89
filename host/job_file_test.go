package host_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func TestAJobsStateIsSetWithItsSpec(t *testing.T) {
	t.Parallel()
	n := start(t, host.Config{})
	n.jobPool("tally", wasmtest.Tally())
	put := func(text string, status int, want string) {
		t.Helper()
		got, reply := n.raw(http.MethodPut, "/v1/jobs/j", n.host.Token(), strings.NewReader(text))
		if got != status || !strings.Contains(reply, want) {
			t.Fatalf("%q gave %d %s; want %d with %s", text, got, reply, status, want)
		}
	}
	const spec = "cron: '* * * * * *'\npool: tally\nmethod: add\n"
	put(spec+"state: disabled", 400, "write paused")
	put("cron: '5 9 * * ? *'\npool: tally", 400, `write \"5 9 * * *\"`)
	put(spec+"state: paused", 200, `"state":"paused"`)
	job := n.awaitJob("j", func(j client.Job) bool { return j.LastResult != "" })
	if job.LastResult != client.JobSkippedPaused || job.LastRun != nil {
		t.Errorf("after its first tick the job is %+v", job)
	}
	put(spec, 200, `"state":"paused"`)
	put(spec+"state: idle\nlast_result: success", 200, `"state":"paused"`)
	put(spec+"state: idle", 200, `"state":"idle"`)
	job = n.awaitJob("j", func(j client.Job) bool { return j.Runs > 0 })

	// The spec that a job reports asks for no state, so sending it back keeps a later pause.
	_, err := n.PauseJob(t.Context(), "j")
	testkit.Check(t, err)
	job, err = n.PutJob(t.Context(), "j", job.JobSpec)
	if err != nil || job.State != client.JobPaused {
		t.Errorf("got %s, %v", job.State, err)
	}
}
