package document

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	poolYAML = "module: counter@3\ncontainers: 4\npublic: true\nconfig:\n  greeting: héllo/😀\nlimits:\n  timeout: 250ms\n  memory: 32MiB\n"
	poolJSON = "{\n\t\"module\": \"counter@3\",\n\t\"containers\": 4,\n\t\"public\": true,\n" +
		"\t\"config\": {\"greeting\": \"h\\u00e9llo\\/\\ud83d\\ude00\"},\n\t\"limits\": {\"timeout\": \"250ms\", \"memory\": 33554432}\n}\n"
)

var poolSpec = wire.PoolSpec{
	Module: "counter@3", Containers: 4, Public: true, Config: wire.PluginConfig{"greeting": "héllo/😀"},
	Limits: wire.Limits{Timeout: wire.Duration(250 * time.Millisecond), Memory: 32 << 20},
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestEveryWayOfSavingReadsAlike(t *testing.T) {
	for _, clean := range []string{poolYAML, poolJSON} {
		crlf := strings.ReplaceAll(clean, "\n", "\r\n")
		for name, text := range map[string]string{
			"clean":           clean,
			"BOM":             "\uFEFF" + clean,
			"CRLF":            crlf,
			"CR":              strings.ReplaceAll(clean, "\n", "\r"),
			"blank lines":     "\n\n" + strings.ReplaceAll(clean, "\n", "\n\n  \n"),
			"no last newline": strings.TrimSpace(clean),
			"UTF-16LE":        inUTF16(binary.LittleEndian, crlf),
			"UTF-16BE":        inUTF16(binary.BigEndian, clean),
			"UTF-16LE, BOM":   inUTF16(binary.LittleEndian, "\uFEFF"+crlf),
			"UTF-16BE, BOM":   inUTF16(binary.BigEndian, "\uFEFF"+clean),
		} {
			if got, err := DecodePool([]byte(text)); err != nil || !reflect.DeepEqual(got, poolSpec) {
				t.Errorf("%s of %.10q gave %+v, %v", name, clean, got, err)
			}
		}
	}
}

func aliasBomb() string {
	text := "config:\n  a0: &a0 [x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 12; i++ {
		text += fmt.Sprintf("  a%d: &a%d [%s]\n", i, i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	return text
}

var mistakes = map[string]string{
	"module: a\ncontainer: 2":                           `line 2: unknown key "container"; did you mean "containers"?`,
	"limits:\n\n  Timeout: 1s":                          `line 3: unknown key "Timeout"; did you mean "timeout"?`,
	"{\n\t\"module\": \"a\",\n\t\"pubic\": 1\n}":        `line 3: unknown key "pubic"; did you mean "public"?`,
	"module: a\nmodule: b":                              `line 2: the key "module" was already given on line 1`,
	"{\"module\": \"a\",\n\"module\": \"b\"}":           `line 2: the key "module" was already given on line 1`,
	"config:\n  a:\n    b: 1\n    b: 2":                 `line 4: the key "b" was already given on line 3`,
	"containers: many":                                  `line 1: containers: "many" is not a whole number`,
	"containers: 1.5":                                   `line 1: containers: "1.5" is not a whole number`,
	"containers: 99999999999999999999":                  `is not a whole number that fits`,
	"public: maybe":                                     `line 1: public: "maybe" is neither true nor false`,
	"limits:\n  timeout: 5":                             `line 2: timeout: "5" is not a duration`,
	"limits:\n  memory: 1,5GiB":                         `line 2: memory: "1,5GiB" is not a size`,
	"module: [a]":                                       "line 1: module must be a single value",
	"\nlimits: 5s":                                      "line 2: limits must be a mapping",
	"- module: a":                                       "line 1: the document must be a mapping",
	"[a]: b":                                            "line 1: a key must be plain text",
	"<<: 5":                                             "line 1: what << merges must be a mapping",
	"module: a\n---\nmodule: b":                         "line 3: a second document",
	"module: a\nconfig: {a: caf\xe9}":                   "line 2 is neither UTF-8 nor UTF-16",
	"limits:\n\ttimeout: 1s":                            "line 2 is indented with a tab",
	"```yaml\nmodule: a\n```":                           "line 1 is a Markdown fence",
	"module: a\n# caf\xe9":                              "line 2 is neither UTF-8",
	"{\n\"module\": \"a\"\n\"public\": true}":           "line 3: this is not valid JSON",
	"config: &a {b: *a}":                                "line 1: the document is nested more than 100 deep",
	"subscribe: news":                                   "subscribe must be a list",
	aliasBomb():                                         "expands to more than 200000 values",
	inUTF16(binary.LittleEndian, "a:\nb") + "x":         "line 2 is not valid UTF-16",
	inUTF16(binary.BigEndian, "a\n") + "\xd8\x00\x00a":  "line 2 is not valid UTF-16",
	strings.Repeat("[", 999) + strings.Repeat("]", 999): "nested more than 100 deep",
}

func TestMistakesAreNamedByLine(t *testing.T) {
	for text, want := range mistakes {
		if _, err := DecodePool([]byte(text)); wire.CodeOf(err) != wire.Invalid || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q gave %s: %v; want %s", text, wire.CodeOf(err), err, want)
		}
	}
}

func TestSizeLimit(t *testing.T) {
	full := "module: a\n#" + strings.Repeat("x", MaxSize-len("module: a\n#"))
	if spec, err := DecodePool([]byte(full)); err != nil || spec.Module != "a" {
		t.Errorf("at the limit: %+v, %v", spec, err)
	}
	if _, err := DecodePool([]byte(full + "x")); wire.CodeOf(err) != wire.TooLarge {
		t.Errorf("over the limit: %v", err)
	}
	if _, err := ReadAll(strings.NewReader("12345"), "it", 4); wire.CodeOf(err) != wire.TooLarge {
		t.Errorf("ReadAll over the limit: %v", err)
	}
}

func TestEmptyPartsAreAccepted(t *testing.T) {
	for _, text := range []string{
		"---\nmodule: a\n---\n# nothing more\n",
		"module: a\nallow: {}\nskills:\nsubscribe:\nlimits:\nconfig:\n",
		`{"module": "a", "allow": {}, "skills": null, "subscribe": null}`,
	} {
		if got, err := DecodePool([]byte(text)); err != nil || !reflect.DeepEqual(got, wire.PoolSpec{Module: "a"}) {
			t.Errorf("%q gave %+v, %v", text, got, err)
		}
	}
}

func TestConfigKeepsWhatWasWritten(t *testing.T) {
	for written, want := range map[string]string{
		"1.10": "1.10", "007": "007", "no": "no", "1e3": "1e3", "2024-01-02": "2024-01-02", "": "", `"null"`: "null",
		"12345678901234567890123":                      "12345678901234567890123",
		"[1.10, 007, True, ~, a<b, 2024-01-02, .inf]":  `[1.10,"007",true,null,"a<b","2024-01-02",".inf"]`,
		"{z: 12345678901234567890123, 1: {}, a: '12'}": `{"z":12345678901234567890123,"1":{},"a":"12"}`,
	} {
		if got, err := DecodePool([]byte("config:\n  k: " + written)); err != nil || got.Config["k"] != want {
			t.Errorf("%s gave %q, %v; want %s", written, got.Config["k"], err, want)
		}
	}
	const nested = `{"b":[1e400,1.0,"1",false,null],"<<":{}}`
	if got, err := DecodePool([]byte(`{"config": {"k": ` + nested + `}}`)); err != nil || got.Config["k"] != nested {
		t.Errorf("JSON gave %q, %v", got.Config["k"], err)
	}
}

func TestADescriptionCanBeSentBack(t *testing.T) {
	pool := wire.Pool{
		Name: "p", ID: "1.0", PoolSpec: poolSpec, Version: 3, Digest: "sha256:0", Instances: 1, Staged: 1,
		Placement: []wire.Placement{{Node: 1}}, Metrics: map[string]float64{"m": 1}, Warnings: []string{"w"},
		PoolUsage: wire.PoolUsage{StoredBytes: 1, Backlog: wire.Backlog{Messages: 1}, DeadLetters: 1, Partial: true},
	}
	for field, value := range reflect.ValueOf(pool).Fields() {
		if value.IsZero() {
			t.Errorf("this test must set %s", field.Name)
		}
	}
	text, err := json.Marshal(pool)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := DecodePool(text); err != nil || !reflect.DeepEqual(got, poolSpec) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestListsMapsAndMerges(t *testing.T) {
	var got struct {
		Pools  []Pool            `yaml:"pools"`
		Labels map[string]string `yaml:"labels"`
	}
	const text = "labels: {zone: a, rack: 07}\npools:\n- &base {name: a, module: m, containers: 2}\n-\n- name: b\n  <<: *base\n"
	if err := Decode([]byte(text), &got); err != nil {
		t.Fatal(err)
	}
	spec := wire.PoolSpec{Module: "m", Containers: 2}
	if want := []Pool{{Line: 3, Name: "a", PoolSpec: spec}, {Line: 5, Name: "b", PoolSpec: spec}}; !reflect.DeepEqual(got.Pools, want) {
		t.Errorf("got %+v", got.Pools)
	}
	if want := map[string]string{"zone": "a", "rack": "07"}; !reflect.DeepEqual(got.Labels, want) {
		t.Errorf("got %v", got.Labels)
	}
}

// FuzzDecodePool checks that any input is refused with a code, or gives a spec
// that survives the trip from a client to a node.
func FuzzDecodePool(f *testing.F) {
	f.Add([]byte(poolYAML))
	f.Add([]byte(poolJSON))
	f.Add([]byte("config:\n  a: &a {b: [1, !!float 2, !!bool x]}\n  c: {<<: [*a], d: ~}"))
	for text := range mistakes {
		f.Add([]byte(text))
	}
	for _, slip := range slips {
		f.Add([]byte(slip.text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		spec, err := DecodePool(data)
		if code := wire.CodeOf(err); code == wire.Invalid || code == wire.TooLarge {
			return
		} else if err != nil {
			t.Fatalf("%s: %v", code, err)
		}
		sent, err := json.Marshal(spec)
		if err != nil {
			t.Fatal(err)
		}
		if len(spec.Args) == 0 {
			spec.Args = nil
		}
		if len(spec.Config) == 0 {
			spec.Config = nil
		}
		if again, err := DecodePool(sent); len(sent) <= MaxSize && (err != nil || !reflect.DeepEqual(again, spec)) {
			t.Fatalf("%+v came back as %+v, %v", spec, again, err)
		}
	})
}
