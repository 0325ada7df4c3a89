package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	minBackoff = 10 * time.Millisecond
	maxBackoff = time.Second
)

type request struct {
	method, path, idempotencyKey, accept string
	body                                 []byte
	// repeatable says that sending it again does no harm even if it has run.
	repeatable bool
	// only is the one node to send it to, if any.
	only string
	// sticky keeps it with the first node on which it may have run.
	sticky bool
	// patience is for how long it is sent again. Even with none, each node is tried once.
	patience time.Duration
	// repeated, if not nil, is told whether an attempt before the one that was answered may have run.
	repeated *bool
	// redirected, if not nil, is called for each redirect that is followed.
	redirected func()
}

// send tries a request on one node after another, with backoff, until one gives a real answer.
func (c *Client) send(ctx context.Context, r request) ([]byte, http.Header, error) {
	if strings.ContainsFunc(c.options.Token+r.idempotencyKey, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		return nil, nil, wire.Errorf(Invalid, "the token or the idempotency key holds a control character")
	}
	e, deadline, pause := &c.endpoints, time.Now().Add(r.patience), minBackoff
	for tries, mayHaveRun, mayYetRun := 1, false, false; ; tries++ {
		url := cmp.Or(r.only, e.pick())
		// net/http repeats a request with an idempotency key by itself when a connection
		// breaks, so neither an error nor a refusal tells how often it went out.
		var connected atomic.Int32
		trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Add(1) }}
		r.redirected = func() { connected.Add(-1) } // what was redirected has not run
		body, header, err := c.attempt(httptrace.WithClientTrace(ctx, trace), url, r)
		answer, answered := errors.AsType[*Error](err)
		overloaded := answered && answer.Code == Overloaded
		refused := overloaded || answered && answer.Code == Unavailable || connected.Load() == 0 && dialFailed(err)
		final := err == nil || answered && !refused && answer.Code != OutcomeUnknown
		if final || overloaded {
			e.answered(url, header)
		} else if ctx.Err() == nil {
			e.abandon(url)
		}
		if final && err != nil && r.method != http.MethodGet && (mayYetRun || mayHaveRun && answer.Code == DiskFull) {
			err = wire.Errorf(OutcomeUnknown, "an earlier attempt may have run or may yet, and the last failed: %v", err)
		}
		if final {
			if r.repeated != nil {
				*r.repeated = mayHaveRun || connected.Load() > 1
			}
			return body, header, err
		}
		// A failure stores no reply, so it does not keep a paused node from running its copy later.
		mayYetRun = mayYetRun || errors.Is(err, errSilent)
		mayHaveRun = mayHaveRun || !refused || connected.Load() > 1
		if mayHaveRun && r.sticky {
			r.only = url
		}
		if ctx.Err() != nil || mayHaveRun && !r.repeatable || tries >= len(e.urls) && !time.Now().Before(deadline) {
			if !overloaded {
				e.update(func(now *Connection) { now.State = Failed })
			}
			if refused && mayHaveRun && r.method != http.MethodGet {
				err = wire.Errorf(OutcomeUnknown, "an earlier attempt may have run, and the last was refused: %v", err)
			}
			if !answered && !refused && r.idempotencyKey != "" && r.patience > 0 && ctx.Err() == nil {
				err = wire.Errorf(OutcomeUnknown, "the call may have run: %v", err)
			}
			return nil, nil, err
		}
		if tries%len(e.urls) == 0 || overloaded {
			select {
			case <-time.After(pause/2 + rand.N(pause)):
			case <-ctx.Done():
			}
			pause = min(2*pause, maxBackoff)
		}
	}
}

func dialFailed(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "dial"
}

// attempt leaves a silent node only if there is another to go to.
func (c *Client) attempt(ctx context.Context, url string, r request) ([]byte, http.Header, error) {
	if len(c.endpoints.urls) > 1 {
		var done func()
		ctx, done = c.whileAlive(ctx, url)
		defer done()
	}
	return c.exchange(ctx, url, r)
}

func (c *Client) exchange(ctx context.Context, url string, r request) ([]byte, http.Header, error) {
	response, err := c.open(ctx, url, r)
	if response == nil {
		return nil, nil, err
	} else if err != nil {
		return nil, response.Header, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	return data, response.Header, err
}

// open leaves the body of a success to its caller. With the node's error it gives the response too, closed.
func (c *Client) open(ctx context.Context, url string, r request) (*http.Response, error) {
	out, err := http.NewRequestWithContext(ctx, r.method, url+r.path, bytes.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	if r.accept != "" {
		out.Header.Set("Accept", r.accept)
	}
	if c.options.Token != "" {
		out.Header.Set("Authorization", "Bearer "+c.options.Token)
	}
	if r.idempotencyKey != "" {
		out.Header.Set(wire.HeaderIdempotencyKey, r.idempotencyKey)
	}
	response, err := c.httpClientFor(r).Do(out)
	if refusal, isRefusal := errors.AsType[*Error](err); isRefusal {
		return nil, refusal
	}
	if err != nil {
		return nil, fmt.Errorf("no answer from the node at %s: %w", url, cmp.Or(errors.Unwrap(err), err))
	}
	if response.StatusCode < 300 && !isWebPage(response) {
		return response, nil
	}
	defer response.Body.Close()
	if response.StatusCode < 300 {
		return nil, fmt.Errorf("%s answered with a web page, which is not how a meshhost node answers", url)
	}
	var failure wire.ErrorBody
	var plain wire.PlainError
	data, err := io.ReadAll(response.Body)
	if strings.HasPrefix(r.path, "/api/") && json.Unmarshal(data, &plain) == nil && plain.Error != "" {
		return response, &Error{Code: wire.CodeOfStatus(response.StatusCode), Message: plain.Error}
	}
	if err != nil || json.Unmarshal(data, &failure) != nil || failure.Error == nil {
		return nil, fmt.Errorf("%s answered %s, which is not how a meshhost node answers", url, response.Status)
	}
	return response, failure.Error
}
