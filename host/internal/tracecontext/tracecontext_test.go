package tracecontext

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/net/http/httpguts"
)

const parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"

// members gives that many members of a tracestate, each of that size.
func members(count, size int) string {
	all := make([]string, count)
	for i := range all {
		all[i] = fmt.Sprintf("k%02d=%s", i, strings.Repeat("v", size-4))
	}
	return strings.Join(all, ",")
}

func passOn(parent string, state ...string) http.Header {
	outgoing := http.Header{}
	ToHeader(ToContext(FromHeader(http.Header{"Traceparent": {parent}, "Tracestate": state})), outgoing)
	return outgoing
}

func TestTheStateIsValidatedAndBounded(t *testing.T) {
	large := "large=" + strings.Repeat("v", 200)
	for name, c := range map[string]struct {
		lines []string
		want  string
	}{
		"none":                   {nil, ""},
		"one":                    {[]string{"rojo=00f067aa0ba902b7"}, "rojo=00f067aa0ba902b7"},
		"several lines":          {[]string{"a=1 ,\tt@b=two words", "c=3"}, "a=1,t@b=two words,c=3"},
		"blank members":          {[]string{"a=1, ,,b=2", ""}, "a=1,b=2"},
		"a key in capitals":      {[]string{"a=1,B=2"}, ""},
		"a repeated key":         {[]string{"a=1", "a=2"}, ""},
		"a line break":           {[]string{"a=1\r\nHost: other"}, ""},
		"32 members":             {[]string{members(32, 8)}, members(32, 8)},
		"33 members":             {[]string{members(33, 8)}, ""},
		"exactly the limit":      {[]string{members(9, 56)}, members(9, 56)},
		"the last go":            {[]string{members(12, 56)}, members(9, 56)},
		"a large one goes first": {[]string{large, members(9, 56)}, members(9, 56)},
		"a large one that fits":  {[]string{large, "a=1"}, large + ",a=1"},
		"too long to read":       {[]string{"a=1" + strings.Repeat(",", maxHeaderSize)}, ""},
	} {
		got := passOn(parent, c.lines...)
		if got.Get("Traceparent") != parent || got.Get("Tracestate") != c.want {
			t.Errorf("%s: got %v, want the state %q", name, got, c.want)
		}
	}
}

func TestAStateNeedsAValidParent(t *testing.T) {
	for _, bad := range []string{"", "00-0-0-01", strings.ToUpper(parent), parent + " b=2"} {
		if got := passOn(bad, "a=1"); len(got) != 0 {
			t.Errorf("the traceparent %q gave %v", bad, got)
		}
	}
}

func TestARequestKeepsItsOwnTraceContext(t *testing.T) {
	header := http.Header{"Traceparent": {"its own"}}
	ToHeader(ToContext(parent+" a=1"), header)
	if len(header) != 1 || header.Get("Traceparent") != "its own" {
		t.Errorf("got %v", header)
	}
}

func FuzzFromHeader(f *testing.F) {
	f.Add(parent, "a=1, b@c=two words")
	f.Add(parent, members(20, 140))
	f.Fuzz(func(t *testing.T, parent, state string) {
		text := FromHeader(http.Header{"Traceparent": {parent}, "Tracestate": {state}})
		if len(text) > len(WithoutState(text))+1+MaxStateSize || !httpguts.ValidHeaderFieldValue(text) {
			t.Fatalf("%q is not fit to pass on", text)
		}
		if again := FromContext(ToContext(text)); again != text {
			t.Fatalf("%q became %q at the next hop", text, again)
		}
	})
}
