package main

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/meshhost/meshhost/abi"
	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/meshtest"
)

// adviceAfter tells what the plugin asks of the node when its request ends so.
func adviceAfter(response meshhost.Response, failure error) string {
	host := meshtest.New()
	host.Fetch = func(meshhost.Request) (meshhost.Response, error) { return response, failure }
	_, err := host.Summarize(requestOf("The disk is full."))
	if retry, ok := errors.AsType[*meshhost.RetryAfterError](err); ok {
		return retry.Delay.String()
	}
	if _, ok := errors.AsType[*meshhost.PermanentError](err); ok {
		return "never"
	}
	return "by the policy"
}

func TestFailuresSayWhenToTryAgain(t *testing.T) {
	// In here it is midnight on 1 January 2000.
	synctest.Test(t, func(t *testing.T) {
		for _, c := range []struct {
			status       int
			header, want string
		}{
			{429, "20", "20s"},
			{503, " 120 ", "2m0s"},
			{429, "Sat, 01 Jan 2000 00:00:30 GMT", "30s"},
			{503, "Saturday, 01-Jan-00 00:01:00 GMT", "1m0s"},
			{429, "Sat Jan  1 00:00:07 2000", "7s"},
			{429, "Fri, 31 Dec 1999 00:00:00 GMT", "0s"},
			{429, "99999999999999999999", "1193046h28m15s"},
			{429, "", "5s"},
			{429, "-3", "5s"},
			{503, "soon", "by the policy"},
			{500, "20", "by the policy"},
			{408, "", "by the policy"},
			{200, "", "by the policy"},
			{400, "", "never"},
			{401, "20", "never"},
			{404, "", "never"},
		} {
			response := meshhost.Response{Status: c.status, Headers: map[string]string{"Retry-After": c.header}}
			if got := adviceAfter(response, nil); got != c.want {
				t.Errorf("%d with %q gave %s, want %s", c.status, c.header, got, c.want)
			}
		}
		for code, want := range map[abi.Code]string{abi.CodeDenied: "never", abi.CodeInvalid: "never", abi.CodeFailed: "by the policy"} {
			if got := adviceAfter(meshhost.Response{}, code); got != want {
				t.Errorf("%v gave %s, want %s", code, got, want)
			}
		}
	})
}
