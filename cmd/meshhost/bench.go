package main

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/internal/loadgen"
)

const maxBenchConnections = 10_000

func benchCommand() *cobra.Command {
	var plan loadgen.Plan
	var calls loadgen.Calls
	cmd := addBodyFlag(remote("bench POOL METHOD [BODY]", "Measure a method with real calls, which change the pool's state", cobra.RangeArgs(2, 3),
		func(s session) error { return bench(s, plan, calls) }))
	flags := cmd.Flags()
	flags.IntVarP(&plan.Connections, "connections", "c", 16, "connections, each with one request under way")
	flags.DurationVarP(&plan.Duration, "duration", "d", 10*time.Second, "how long to go on")
	flags.Int64VarP(&plan.Calls, "count", "n", 0, "how many calls to make, instead of a duration")
	flags.IntVar(&calls.Keys, "keys", 64, "how many keys the calls take in turn")
	flags.StringVar(&calls.KeyPrefix, "key-prefix", "bench-", "what comes before each key's number")
	flags.String("body", "", "the body of every call, as BODY")
	flags.IntVar(&plan.Batch, "batch", 0, "calls per request, through the batch route; 0 sends each alone")
	flags.DurationVar(&plan.Timeout, "timeout", time.Minute, "how long to wait for one reply")
	return cmd
}

func checkBench(cmd *cobra.Command, plan loadgen.Plan, calls loadgen.Calls) error {
	switch counted := cmd.Flag("count").Changed; {
	case counted && cmd.Flag("duration").Changed:
		return errors.New("give --count or --duration, not both")
	case counted && plan.Calls < 1:
		return fmt.Errorf("--count is %d; it must be at least 1", plan.Calls)
	case plan.Duration <= 0:
		return fmt.Errorf("--duration is %s; it must be above zero", plan.Duration)
	case plan.Timeout <= 0:
		return fmt.Errorf("--timeout is %s; it must be above zero", plan.Timeout)
	case plan.Connections < 1 || plan.Connections > maxBenchConnections:
		return fmt.Errorf("--connections is %d; it must be from 1 to %d", plan.Connections, maxBenchConnections)
	case calls.Keys < 1:
		return fmt.Errorf("--keys is %d; it must be at least 1", calls.Keys)
	case !utf8.ValidString(calls.KeyPrefix):
		return fmt.Errorf("--key-prefix is %q; it must be UTF-8", calls.KeyPrefix)
	case plan.Batch < 0 || plan.Batch > client.MaxBatchCalls:
		return fmt.Errorf("--batch is %d; it must be from 0 to %d", plan.Batch, client.MaxBatchCalls)
	case plan.Batch*len(calls.Body) > abi.MaxInputSize:
		return fmt.Errorf("%d bodies of %d bytes don't fit in a batch, which has %s at most", plan.Batch, len(calls.Body), client.Size(abi.MaxInputSize))
	}
	return nil
}

func bench(s session, plan loadgen.Plan, calls loadgen.Calls) (err error) {
	calls.Pool, calls.Method = s.args[0], s.args[1]
	if s.cmd.Flag("body").Changed {
		if len(s.args) > 2 {
			return errors.New("give BODY or --body, not both")
		}
		s.args = append(s.args, text(s.cmd, "body"))
	}
	if calls.Body, err = s.body(2); err != nil {
		return err
	}
	if err := checkBench(s.cmd, plan, calls); err != nil {
		return err
	}
	if plan.Calls > 0 {
		plan.Duration = 0
	}
	if plan.TLS, err = s.target.tlsConfig(); err != nil {
		return err
	}
	plan.URLs, plan.Token, plan.Fill = strings.Split(s.target.url, ","), s.target.token, calls.Fill(plan.Batch)
	fmt.Fprintf(os.Stderr, "These are real calls: what %q writes under the keys %q to %q stays in pool %q.\n",
		calls.Method, calls.Key(0), calls.Key(int64(calls.Keys-1)), calls.Pool)
	report, err := loadgen.Run(s.ctx, plan)
	if err != nil {
		return err
	}
	if err = showBench(s.cmd, report); err == nil && report.Succeeded == 0 {
		err = fmt.Errorf("none of %d calls succeeded", report.Failed)
	}
	return err
}

func showBench(cmd *cobra.Command, report loadgen.Report) error {
	rows := []row{
		{"succeeded", report.Succeeded}, {"failed", report.Failed},
		{"time", report.Elapsed.Round(time.Millisecond)}, {"rate", fmt.Sprintf("%.0f calls/s", report.Rate())},
	}
	latency := map[string]float64{}
	for _, q := range []struct {
		name  string
		share float64
	}{{"p50", 0.5}, {"p90", 0.9}, {"p99", 0.99}, {"max", 1}} {
		latency[q.name] = float64(report.Latency.Quantile(q.share).Microseconds()) / 1000
		rows = append(rows, row{q.name, fmt.Sprintf("%.3f ms", latency[q.name])})
	}
	for _, code := range slices.Sorted(maps.Keys(report.Failures)) {
		rows = append(rows, row{code, fmt.Sprintf("%d, such as: %s", report.Failures[code].Calls, report.Failures[code].Example)})
	}
	return show(cmd, map[string]any{
		"succeeded": report.Succeeded, "failed": report.Failed, "seconds": report.Elapsed.Seconds(),
		"rate": report.Rate(), "latency_ms": latency, "errors": report.Failures,
	}, rows...)
}
