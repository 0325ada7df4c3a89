package main

import (
	"strings"
	"testing"

	"github.com/meshhost/meshhost/sdk/go/meshtest"
)

func TestKV(t *testing.T) {
	host := meshtest.New()
	host.Config["page_size"] = "2"
	for _, step := range []struct{ method, key, body, want string }{
		{"put", "b", `{"name":"x1","value":[1]}`, `{"value":[1],"revision":1}`},
		{"put", "b", `{"name":"x1","value":2,"if_revision":0}`, `is at revision 1, not 0`},
		{"put", "b", `{"name":"x1","value":2,"if_revision":1}`, `"revision":2`},
		{"put", "b", `{"name":"x2","value":0}`, `"revision":1`},
		{"put", "b", `{"name":"x3","value":0}`, `"revision":1`},
		{"put", "c", `{"name":"x4","value":0}`, `"revision":1`},
		{"put", "b", `{"name":`, `not the JSON that put takes`},
		{"list", "b", ``, `{"names":["x1","x2"],"more":true}`},
		{"list", "b", `{"prefix":"x","after":"x2"}`, `{"names":["x3"],"more":false}`},
		{"delete", "b", `{"name":"x1"}`, `{"value":2,"revision":2}`},
		{"get", "b", `{"name":"x1"}`, `there is no "x1"`},
	} {
		got, err := host.Call(step.method, step.key, step.body)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, step.want) {
			t.Errorf("%+v gave %s", step, got)
		}
	}
	host.Config["page_size"] = "none"
	if err := host.Restart(); err == nil {
		t.Error("a bad page_size was accepted")
	}
}
