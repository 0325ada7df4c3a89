package meshtest_test

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/meshtest"
)

func TestAJobCommitsEachStepAndRecordsEvents(t *testing.T) {
	const awkward = "a \"b\"\\\n\x00é😀"
	meshhost.OnJob(func(c *meshhost.Context, job meshhost.Job) ([]byte, error) {
		if err := c.Record(meshhost.Event{Text: awkward, Time: job.Scheduled, Metadata: map[string]string{awkward: string(job.Checkpoint)}}); err != nil {
			return nil, err
		} else if len(job.Checkpoint) < 2 {
			return nil, meshhost.More(append(job.Checkpoint, 'x'))
		}
		return nil, fmt.Errorf("failed at %s", job.Checkpoint)
	})
	host := meshtest.New()
	if _, err := host.RunJob(meshhost.Job{Scheduled: time.UnixMilli(7)}); fmt.Sprint(err) != "failed at xx" || len(host.Published) != 2 {
		t.Fatalf("got %v, and %d events", err, len(host.Published))
	}
	var event struct {
		Text     string
		Millis   int `json:"timestamp_ms"`
		Metadata map[string]string
	}
	if err := json.Unmarshal(host.Published[1].Body, &event); event.Text != awkward || event.Millis != 7 || event.Metadata[awkward] != "x" {
		t.Errorf("%s reads as %+v, %v", host.Published[1].Body, event, err)
	}
}
