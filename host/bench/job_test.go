package bench

import (
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// BenchmarkJobs compares the time from a run being asked for to its result on two nodes,
// one with 100 idle jobs and one with 10,000. Each run takes the scheduler two ticks.
func BenchmarkJobs(b *testing.B) {
	const rounds, runs = 5, 100
	ctx := b.Context()
	spec := client.JobSpec{Cron: "@every 1000h", JobCall: client.JobCall{Pool: "counter", Method: "add"}}
	withJobs := func(count int) *client.Client {
		c := startCounter(b, 1)[0].client
		var puts errgroup.Group
		puts.SetLimit(connections)
		for i := range count {
			puts.Go(func() error {
				_, err := c.PutJob(ctx, fmt.Sprint("j", i), spec)
				return err
			})
		}
		testkit.Check(b, puts.Wait())
		return c
	}
	measure := func(c *client.Client) float64 {
		began := time.Now()
		for range runs {
			job, err := c.RunJob(ctx, "j0")
			for err == nil && job.State == client.JobRunning {
				job, err = c.Job(ctx, "j0")
			}
			if err != nil || job.LastResult != client.JobSuccess {
				b.Fatalf("a run ended as %+v, %v", job, err)
			}
		}
		return time.Since(began).Seconds() * 1e6 / runs
	}
	few, many := withJobs(100), withJobs(10_000)
	samples := map[string][]float64{}
	for range rounds {
		base, loaded := measure(few), measure(many)
		for unit, value := range map[string]float64{"µs/run-of-100": base, "µs/run-of-10k": loaded, "10k/100": loaded / base} {
			samples[unit] = append(samples[unit], value)
		}
	}
	reportMedians(b, samples)
}
