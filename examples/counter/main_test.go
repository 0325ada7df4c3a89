package main

import (
	"testing"

	"github.com/meshhost/meshhost/sdk/go/meshtest"
)

func TestCounter(t *testing.T) {
	host := meshtest.New()
	for _, step := range []struct{ method, key, body, want string }{
		{"get", "a", "", "0"},
		{"add", "a", "", "1"},
		{"add", "a", " 41\r\n", "42"},
		{"add", "b", "-2", "-2"},
		{"add", "a", "many", ""},
		{"add", "a", "9223372036854775807", ""},
		{"get", "a", "", "42"},
	} {
		got, err := host.Call(step.method, step.key, step.body)
		if got != step.want || (err != nil) != (step.want == "") {
			t.Errorf("%+v gave %q, %v", step, got, err)
		}
	}
}
