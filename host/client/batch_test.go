package client_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestARepeatedBatchDoesNotClaimThatNothingHappened(t *testing.T) {
	keys := make(chan string, 3)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if keys <- r.Header.Get("Idempotency-Key"); len(keys) == 1 {
			panic(http.ErrAbortHandler)
		}
		fmt.Fprint(w, `{"results":[{"error":{"code":"overloaded"}}]}`)
	}))
	defer server.Close()
	c, err := client.New(client.Options{URL: server.URL})
	testkit.Check(t, err)
	for _, want := range []client.Code{client.OutcomeUnknown, client.Overloaded} {
		results, err := c.Batch(t.Context(), client.Batch{Pool: "p", Calls: []client.BatchCall{{Method: "m"}}})
		if err != nil || client.CodeOf(results[0].Err) != want {
			t.Fatalf("got %v, %v; want %s", results, err, want)
		}
	}
	if lost, repeat, next := <-keys, <-keys, <-keys; lost != repeat || next == repeat {
		t.Errorf("the idempotency keys were %q, %q and %q", lost, repeat, next)
	}
}
