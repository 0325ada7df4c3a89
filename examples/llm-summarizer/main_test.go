package main

import (
	"fmt"
	"strings"
	"testing"

	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/meshtest"
)

func TestSummarize(t *testing.T) {
	says := func(content string) meshhost.Response {
		return meshhost.Response{Status: 200, Body: fmt.Appendf(nil, `{"choices":[{"message":{"content":%q}}]}`, content)}
	}
	for want, response := range map[string]meshhost.Response{
		"{T [{b [e1]}] [k]} <nil>": says("```json\n" + `{"title":"T","bullets":[{"text":"b","sources":["e1","invented"]}],"keywords":["k"]}` + "\n```"),
		"not a summary: Sorry":     says("Sorry"),
		"answered 429: slow down":  {Status: 429, Body: []byte("slow down")},
	} {
		host := meshtest.New()
		host.Fetch = func(meshhost.Request) (meshhost.Response, error) { return response, nil }
		if got := fmt.Sprint(host.Summarize(meshhost.SummaryRequest{Level: "day", Passages: []meshhost.Passage{{ID: "e1"}}})); !strings.Contains(got, want) {
			t.Errorf("got %s; want %s", got, want)
		}
	}
}
