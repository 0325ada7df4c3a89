package document

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// slips has, for each text, the line and a part of the error. No error may show "hunter".
var slips = []struct {
	text string
	line int
	want string
}{
	{"allow:\n  secrets:\n    a: !hunter2", 3, "as a tag"},
	{"allow:\n  secrets:\n    a: !!hunter2", 3, "as a tag"},
	{"allow:\n  secrets: {é: b, a: ! hunter2}", 2, "as a tag"},
	{"allow:\n  secrets:\n    a: &hunter2\nmodule: m", 3, "as an anchor"},
	{"allow:\n  secrets:\n    a: *hunter2", 3, "as an alias"},
	{"allow:\n  secrets:\n    a: #hunter2\n    b: c", 3, "as a comment"},
	{"allow:\n  secrets:\n    a: @hunter2", 3, "put it in quotes"},
	{"allow:\n  secrets:\n    a: >hunter2", 3, "put it in quotes"},
	{"allow:\n  secrets:\n    a: !hun!hunter2", 3, "put it in quotes"},
	{"allow:\n  secrets:\n    a: hunter: 2", 3, "put it in quotes"},
	{"allow:\n  secrets: {a: x,hunter2}", 2, "holds a comma"},
	{"allow:\n  secrets: {a:hunter2}", 2, "space after its colon"},
	{"config:\n  a: !Sub '${hunter}'", 2, "as a tag"},
	{"config:\n  a: !Join [b, c]", 2, "as a tag"},
	{"config: !include\n  a: b", 1, "as a tag"},
	{"config:\n  a: !!binary aGk=", 2, "as a tag"},
	{"x-a: &a !env B\nmodule: *a", 1, "as a tag"},
	{"{\"config\": {\n// \"a\": \"hunter2\",\n\"b\": \"c\"}}", 2, "remove the comment"},
	{"{\"config\": {\n//a: \"hunter2\",\n\"b\": \"c\"}}", 2, "remove the comment"},
	{"{\"config\": {\n/*hunter2*/\"b\": \"c\"}}", 2, "remove the comment"},
	{"{\"config\": {\n\"b\": 1 // hunter2\n}}", 2, "remove the comment"},
	{"{\"config\": {\n\"b\": /* hunter2 */ \"c\"}}", 2, "remove the comment"},
	{"{\"config\": {\n\"b\": \"c\" // hunter2\n}}", 2, "remove the comment"},
	{"{\"skills\": [\"a\",\n// hunter2\n\"b\"]}", 2, "remove the comment"},
	{"/* hunter2 */\n{\"module\": \"m\"}", 1, "comment; remove it"},
	{"config:\n  // a: hunter2", 2, "remove the comment"},
	{"config:\n  a: 30 // seconds", 2, "remove the comment"},
	{"module: m\nallow:\n  http: [*.example.com]", 3, "put it in quotes"},
	{"module: m\nallow:\n  send:\n  - *", 4, "put it in quotes"},
	{"cron: */10 * * * *", 1, "put it in quotes"},
	{"pool: p\ncron: * * * * *", 2, "put it in quotes"},
	{"pool: p\ncron: @daily", 2, "put it in quotes"},
	{"module: m\nversion: 3", 2, "module: NAME@VERSION"},
	{"module: m\ninstances: 3", 2, "did you mean containers?"},
	{"args:\n- a\n- ~", 3, "blank or null"},
	{"limits:\n  x-a: 1", 2, "belong at the top level"},
}

func TestSlipsAreRefusedWithTheRemedy(t *testing.T) {
	for _, s := range slips {
		_, err := DecodePool([]byte(s.text))
		message := fmt.Sprint(err)
		named := strings.Contains(message, fmt.Sprint("line ", s.line)) && strings.Contains(message, s.want)
		if wire.CodeOf(err) != wire.Invalid || !named || strings.Contains(message, "hunter") {
			t.Errorf("%q gave %v; want line %d and %s", s.text, err, s.line, s.want)
		}
	}
}

func TestWhatOnlyLooksLikeASlipIsAccepted(t *testing.T) {
	for written, want := range map[string]string{
		`"!a"`: "!a", `'// a'`: "// a", "!!str 010": "010", "a!b&c*d#e": "a!b&c*d#e", "&x b": "b", "# none yet": "",
		"https://a/*": "https://a/*", "//cdn.example/a": "//cdn.example/a", ".a // .b": ".a // .b", "7 // 2": "7 // 2",
		"|\n    // a\n    !b": "// a\n!b", "[/*, /*/a, //h/p]": `["/*","/*/a","//h/p"]`,
		"{a: , b: ~}":                        `{"a":null,"b":null}`,
		`{"u": http://h/p, "v": "/* a */",}`: `{"u":"http://h/p","v":"/* a */"}`, "\n    /*: a": `{"/*":"a"}`,
		"#none yet": "", "\n    //h/:token: a": `{"//h/:token":"a"}`, "\n    a:\n    b: ~": `{"a":null,"b":null}`,
	} {
		if got, err := DecodePool([]byte("config:\n  k: " + written)); err != nil || got.Config["k"] != want {
			t.Errorf("%q gave %q, %v; want %q", written, got.Config["k"], err, want)
		}
	}
	if _, err := DecodePool([]byte("engine: #wasmtime\nskills: #none\nconfig: #none\nallow:\n  env: #A: b")); err != nil {
		t.Error(err)
	}
}

// A password of one word that is not quoted is read as it is, or refused, but never changed.
func TestAPasswordIsNeverChangedSilently(t *testing.T) {
	const characters = "!&*#@%|>/-?:,[]{}`=$ab1"
	random := testkit.Random(t)
	for range 10_000 {
		password := make([]byte, 1+random.IntN(4))
		for i := range password {
			password[i] = characters[random.IntN(len(characters))]
		}
		want := string(password) + "Zq9"
		spec, err := DecodePool([]byte("allow:\n  secrets:\n    k: " + want + "\n"))
		if err == nil && spec.Allow.Secrets["k"] != want || strings.Contains(fmt.Sprint(err), "Zq9") {
			t.Fatalf("%s gave %q, %v", want, spec.Allow.Secrets, err)
		}
	}
}

func TestExtensionKeysHoldAnchors(t *testing.T) {
	const text = "x-base: &base {containers: 010}\nx-week: &week 7d\n<<: *base\nretry: {for: *week}\nconfig: {x-a: b}"
	got, err := DecodePool([]byte(text))
	want := wire.PoolSpec{
		Containers: 10, Retry: wire.Retry{For: wire.Duration(168 * time.Hour)}, Config: wire.PluginConfig{"x-a": "b"},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestArgumentsKeepTheirText(t *testing.T) {
	got, err := DecodePool([]byte(`{args: [-c, "", 010, true], call_args: no}`))
	want := wire.PoolSpec{Args: []string{"-c", "", "010", "true"}, CallArgs: new(false)}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestDocumentsHaveTheDepthOfRequests(t *testing.T) {
	for depth, accepted := range map[int]bool{wire.MaxDepth: true, wire.MaxDepth + 1: false, 20_000: false} {
		value := strings.Repeat("[", depth-2) + "1" + strings.Repeat("]", depth-2)
		for _, text := range []string{`{"config": {"k": ` + value + `}}`, "config:\n  k: " + value} {
			if _, err := DecodePool([]byte(text)); (err == nil) != accepted {
				t.Errorf("%.20q at depth %d gave %v", text, depth, err)
			}
		}
	}
}

func TestAJobsStateAndDescription(t *testing.T) {
	described := func(state wire.JobState) string {
		text, err := json.Marshal(wire.Job{State: state, Runs: 3})
		testkit.Check(t, err)
		return string(text)
	}
	for text, want := range map[string]wire.JobState{
		"state: paused": wire.JobPaused, "state: idle": wire.JobIdle, "pool: p": "",
		described(wire.JobPaused): wire.JobPaused, described(wire.JobIdle): "", described(wire.JobRunning): "",
	} {
		var job Job
		if err := Decode([]byte(text), &job); err != nil || job.State != want {
			t.Errorf("%s gave %q, %v; want %q", text, job.State, err, want)
		}
	}
	if err := Decode([]byte("runs: 3"), &Job{}); !strings.Contains(fmt.Sprint(err), "can't be set") {
		t.Errorf("a count of runs gave %v", err)
	}
}

// Files, requests and plugins' host calls all give their events to DecodeEvent.
func TestAnEventHasTheDepthOfRequests(t *testing.T) {
	metadata := strings.Repeat(`{"a":`, wire.MaxDepth) + "1" + strings.Repeat("}", wire.MaxDepth)
	_, err := DecodeEvent([]byte(`{"text":"t","metadata":`+metadata+"}"), time.Now())
	if !strings.Contains(fmt.Sprint(err), "nested more than 100 deep") {
		t.Errorf("got %v", err)
	}
}
