package meshtest_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/meshtest"
)

func describeFailure(err error) string {
	if _, ok := errors.AsType[*meshhost.PermanentError](err); ok {
		return "permanent: " + err.Error()
	}
	if retry, ok := errors.AsType[*meshhost.RetryAfterError](err); ok {
		return fmt.Sprintf("after %s: %v", retry.Delay, err)
	}
	return fmt.Sprint(err)
}

func TestMarkedFailuresReachTheHostAndCommitNothing(t *testing.T) {
	cause := errors.New("no")
	for _, c := range []struct {
		returned   error
		want       string
		timerStays bool
	}{
		{cause, "no", true},
		{meshhost.Permanent(cause), "permanent: no", false},
		{fmt.Errorf("parse: %w", meshhost.Permanent(cause)), "permanent: parse: no", false},
		{errors.Join(cause, meshhost.RetryAfter(time.Minute, cause)), "after 1m0s: no\nno", true},
		{meshhost.Permanent(meshhost.RetryAfter(time.Second, cause)), "permanent: no", false},
		{meshhost.RetryAfter(time.Second, meshhost.Permanent(cause)), "after 1s: no", true},
		{meshhost.Permanent(nil), "<nil>", false},
		{meshhost.RetryAfter(time.Second, nil), "<nil>", false},
	} {
		meshhost.OnTimer(func(ctx *meshhost.Context, _ meshhost.Timer) error {
			ctx.Put("fired", nil)
			return c.returned
		})
		host := meshtest.New()
		host.Timers["t"] = meshhost.Timer{Name: "t", Due: time.Unix(1, 0)}
		got := describeFailure(host.Fire(time.Unix(2, 0)))
		_, committed := host.State["fired"]
		_, stays := host.Timers["t"]
		if got != c.want || committed != (c.returned == nil) || stays != c.timerStays {
			t.Errorf("want %q, got %q; committed: %t; the timer stays: %t", c.want, got, committed, stays)
		}
		if c.returned != nil && !errors.Is(c.returned, cause) {
			t.Errorf("%q hides its cause", c.want)
		}
	}
}
