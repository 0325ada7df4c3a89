// Package loadgen is a closed-loop generator of calls, for `meshhost bench` and the benchmarks.
// It works on bare sockets: net/http's client would cost more than the servers do.
package loadgen

import (
	"context"
	"crypto/tls"
	"sync"
	"sync/atomic"
	"time"
)

// The codes of failures that no server named.
const (
	// NoConnection is a request that was never sent.
	NoConnection = "no_connection"
	// NoAnswer is a request that may have run.
	NoAnswer = "no_answer"
)

// redialPause keeps a connection whose server is down from spinning.
const redialPause = 100 * time.Millisecond

// Plan is a load. It ends after Calls or Duration, whichever is not zero, or with its context.
type Plan struct {
	// URLs are the servers, which the connections take in turn.
	URLs        []string
	TLS         *tls.Config
	Token       string
	Connections int
	Calls       int64
	Duration    time.Duration
	// Timeout bounds one request.
	Timeout time.Duration
	// First is the number of the first call.
	First int64
	// Batch, unless 0, is the calls in a request, whose reply is then that of a batch.
	Batch int
	// Fill makes the request for count calls, numbered from first.
	Fill func(r *Request, first int64, count int)
}

// Request is what a connection sends next. Path and Body come empty, to be appended to.
type Request struct {
	Method     string
	Path, Body []byte
}

// Failure is the calls that failed with one code.
type Failure struct {
	Calls int64 `json:"calls"`
	// Example is the message of the first.
	Example string `json:"example"`
}

// Report is how a load went.
type Report struct {
	Succeeded, Failed int64
	Failures          map[string]Failure // by code
	Elapsed           time.Duration
	// Latency is that of the requests which were answered, with success or not.
	Latency *Histogram
}

// Rate gives the successful calls per second.
func (r Report) Rate() float64 { return float64(r.Succeeded) / r.Elapsed.Seconds() }

type run struct {
	Plan
	stop             context.CancelFunc
	taken, succeeded atomic.Int64

	mu     sync.Mutex
	report Report
}

// Run sends the load, and fails only if it can't connect at the start. Requests that are
// under way at the end are waited for, so that the report has every call that was sent.
func Run(ctx context.Context, plan Plan) (Report, error) {
	links := make([]*link, plan.Connections)
	for i := range links {
		l, err := newLink(plan.URLs[i%len(plan.URLs)], &plan)
		if err == nil {
			err = l.dial(ctx)
		}
		if err != nil {
			return Report{}, err
		}
		defer l.close()
		links[i] = l
	}
	r := &run{Plan: plan, report: Report{Failures: map[string]Failure{}, Latency: &Histogram{}}}
	ctx, r.stop = context.WithCancel(ctx)
	defer r.stop()
	began := time.Now()
	if plan.Duration > 0 {
		defer time.AfterFunc(plan.Duration, r.stop).Stop()
	}
	var group sync.WaitGroup
	for _, l := range links {
		group.Go(func() { r.drive(ctx, l) })
	}
	group.Wait()
	r.report.Elapsed, r.report.Succeeded = time.Since(began), r.succeeded.Load()
	return r.report, nil
}

func (r *run) drive(ctx context.Context, l *link) {
	size := int64(max(r.Batch, 1))
	var request Request
	for ctx.Err() == nil {
		first, count := r.taken.Add(size)-size, size
		if r.Calls > 0 {
			if count = min(size, r.Calls-first); count <= 0 {
				return
			}
		}
		if err := l.dial(context.WithoutCancel(ctx)); err != nil {
			r.fail(count, NoConnection, err.Error())
			time.Sleep(redialPause)
			continue
		}
		request = Request{Method: "POST", Path: request.Path[:0], Body: request.Body[:0]}
		r.Fill(&request, r.First+first, int(count))
		began := time.Now()
		status, body, err := l.exchange(&request, began)
		if err != nil {
			r.fail(count, NoAnswer, err.Error())
			continue
		}
		r.report.Latency.Add(time.Since(began))
		r.judge(count, status, body)
	}
}

// fail counts calls, and ends a load that has had no success and can't expect one.
func (r *run) fail(calls int64, code, message string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f, known := r.report.Failures[code]
	if !known {
		f.Example = message[:min(len(message), 300)]
	}
	f.Calls += calls
	r.report.Failures[code] = f
	r.report.Failed += calls
	if (code == "unauthenticated" || code == "denied" || code == "not_found") && r.succeeded.Load() == 0 {
		r.stop()
	}
}
