package main

import (
	"testing"
	"time"

	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/meshtest"
)

func TestAReminderIsSaidOnceWhenItIsDue(t *testing.T) {
	host := meshtest.New()
	if _, err := host.Deliver(meshhost.Message{Topic: "chat.a", Key: "chat.a", Body: []byte("/remind 1h tea")}); err != nil {
		t.Fatal(err)
	}
	for hours, want := range []int{0, 1, 1} {
		if err := host.Fire(time.Now().Add(time.Duration(hours) * time.Hour)); err != nil || len(host.Published) != want {
			t.Fatalf("after %d hours: %v, %v", hours, host.Published, err)
		}
	}
	if lines, _ := host.Call("history", "chat.a", ""); lines != `["/remind 1h tea"]` || string(host.Published[0].Body) != "reminder: tea" {
		t.Errorf("the room has %s, and %q was said", lines, host.Published[0].Body)
	}
}
