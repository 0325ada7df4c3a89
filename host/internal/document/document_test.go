package document

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	asYAML = "module: m@2\ncontainers: 4\npublic: true\nallow: {}\nconfig:\n  text: é/😀\n  number: 1.10\n  list: [1, a]\nlimits:\n  timeout: 250ms\n  memory: 64MiB\n"
	asJSON = "{\n\t\"module\": \"m@2\", \"containers\": 4, \"public\": true,\n\t\"config\": {\"text\": \"é\\/\\ud83d\\ude00\", \"number\": 1.10, \"list\": [1, \"a\"]},\n\t\"limits\": {\"timeout\": \"250ms\", \"memory\": 67108864}\n}"
)

func TestEveryWayOfSavingReadsTheSame(t *testing.T) {
	want := wire.PoolSpec{
		Module: "m@2", Containers: 4, Public: true,
		Config: wire.PluginConfig{"text": "é/😀", "number": "1.10", "list": `[1,"a"]`},
		Limits: wire.Limits{Timeout: wire.Duration(250 * time.Millisecond), Memory: 64 << 20},
	}
	for _, text := range []string{asYAML, asJSON} {
		forms := []string{text, "\uFEFF" + text, strings.ReplaceAll(text, "\n", "\r\n"), strings.ReplaceAll(text, "\n", "\r"), "\n" + strings.ReplaceAll(text, "\n", "\n\n")}
		for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
			for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
				form, _ := unicode.UTF16(order, mark).NewEncoder().String(text)
				forms = append(forms, form)
			}
		}
		for _, form := range forms {
			if got, err := DecodePool([]byte(form)); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%q gave %+v, %v", form, got, err)
			}
		}
	}
}

func TestErrorsNameLineAndCause(t *testing.T) {
	bomb := "config:\n  a0: &a0 [x, x, x, x]\n"
	for i := range 30 {
		bomb += fmt.Sprintf("  a%d: &a%[1]d [*a%d, *a%[2]d, *a%[2]d]\n", i+1, i)
	}
	for text, want := range map[string]string{
		"\nlimits:\n  timout: 1s":      `line 3: unknown key "timout"; did you mean "timeout"?`,
		"{\n\"modul\": 1}":             `line 2: unknown key "modul"; did you mean "module"?`,
		"module: a\nmodule: b":         "line 2: the key \"module\" was already given on line 1",
		"limits:\n\ttimeout: 1s":       "line 2 is indented with a tab",
		"```yaml\nmodule: a\n```":      "line 1 is a Markdown fence",
		"containers: 1.5":              `"1.5" is not a whole number`,
		"public: maybe":                "neither true nor false",
		"limits: {timeout: 5}":         "not a duration",
		"limits: {memory: '1,5GiB'}":   "not a size",
		"module: [a]":                  "must be a single value",
		"skills: [a]":                  "skills is not supported",
		"module: a\n---\nmodule: b":    "line 3: a second document",
		"module: a\n# caf\xe9":         "line 2 is neither UTF-8",
		"config: &a {k: *a}":           "nested too deeply",
		bomb:                           "expands to more than",
		strings.Repeat("#", MaxSize+1): "the limit is 1MiB",
	} {
		if _, err := DecodePool([]byte(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.60q gave %v, not %q", text, err, want)
		}
	}
}

func FuzzDecodePool(f *testing.F) {
	f.Add([]byte(asYAML))
	f.Add([]byte(asJSON))
	f.Fuzz(func(t *testing.T, data []byte) {
		spec, err := DecodePool(data)
		if wire.CodeOf(err) == wire.Internal {
			t.Fatalf("the error has no code: %v", err)
		} else if err != nil {
			return
		}
		first, _ := json.Marshal(spec)
		again, err := DecodePool(first)
		if second, _ := json.Marshal(again); err != nil || string(first) != string(second) {
			t.Fatalf("%s came back as %s, %v", first, second, err)
		}
	})
}
