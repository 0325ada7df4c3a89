package main

import (
	"testing"

	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/meshtest"
)

func TestATransferDebitsAndSendsTogether(t *testing.T) {
	host := meshtest.New()
	for _, step := range [][3]string{{"deposit", `{"amount":10}`, "10"}, {"transfer", `{"to":"bob","amount":11}`, ""}, {"transfer", `{"to":"bob","amount":4}`, "6"}} {
		if got, err := host.Call(step[0], "ann", step[1]); got != step[2] {
			t.Fatalf("%v gave %q, %v", step, got, err)
		}
	}
	if len(host.Sent) != 1 {
		t.Fatalf("it sent %v", host.Sent)
	}
	_, err := host.Deliver(meshhost.Message{Key: host.Sent[0].Key, Body: host.Sent[0].Body})
	if got, _ := host.Call("balance", "bob", ""); got != "4" {
		t.Errorf("bob has %s (%v)", got, err)
	}
}
