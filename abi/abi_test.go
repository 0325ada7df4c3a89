package abi

import (
	"bytes"
	"encoding/hex"
	"math/rand"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"testing/quick"
)

func allRecords() []Record {
	return []Record{
		&Number{}, &Pair{}, &Pairs{}, &Page{}, &Route{}, &VersionChange{}, &Node{},
		&Recovery{}, &Reply{}, &Replies{}, &JobRun{}, &Passage{}, &SummaryRequest{}, &Bullet{},
		&Summary{}, &DueTimer{}, &Delivery{}, &Outgoing{}, &Publication{}, &HTTPRequest{}, &HTTPResponse{},
		&RetryAfter{},
	}
}

// filled has no zero in it, so a field that its codec leaves out can't come back equal.
func filled(v reflect.Value, random *rand.Rand) {
	switch v.Kind() {
	case reflect.Struct:
		for _, field := range v.Fields() {
			filled(field, random)
		}
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1+random.Intn(2), 2))
		for i := range v.Len() {
			filled(v.Index(i), random)
		}
	default:
		for v.IsZero() {
			value, _ := quick.Value(v.Type(), random)
			v.Set(value)
		}
	}
}

func TestRecordsRoundTripAndIgnoreNewFields(t *testing.T) {
	random := rand.New(rand.NewSource(1))
	for range 20 {
		for i, record := range allRecords() {
			filled(reflect.ValueOf(record).Elem(), random)
			got := allRecords()[i]
			if err := Unmarshal(append(Marshal(record), 1, 0, 0, 0, 9), got); err != nil || !reflect.DeepEqual(got, record) {
				t.Fatalf("%+v came back as %+v, %v", record, got, err)
			}
			if data := Marshal(record); Unmarshal(data[:len(data)-1], got) == nil {
				t.Fatalf("a truncated %T was accepted", record)
			}
		}
	}
}

func TestTheManualMatches(t *testing.T) {
	data, err := os.ReadFile("../docs/abi.md")
	if err != nil {
		t.Fatal(err)
	}
	page := string(data)
	for _, f := range Functions() {
		match := regexp.MustCompile("\\| `" + f.Name + `\((.*?)\)( -> i64)?`).FindStringSubmatch(page)
		if match == nil {
			t.Fatalf("%s is missing", f.Name)
		}
		params := regexp.MustCompile(`\w+: f64|\w+: i64|\w+|, `).ReplaceAllStringFunc(match[1], func(param string) string {
			_, kind, _ := strings.Cut(param, " ")
			return map[string]string{"f64": "F", "i64": "I", "": "i"}[kind][:min(1, len(strings.Trim(param, ", ")))]
		})
		if params != f.Params || (match[2] != "") != (f.Results == "I") {
			t.Errorf("%+v is documented as %s", f, match[0])
		}
	}
	for callback := range NumCallbacks {
		if !strings.Contains(page, "| `"+callback.Export()+"` |") {
			t.Errorf("%s is missing", callback)
		}
	}
	for _, record := range allRecords() {
		kind := reflect.TypeOf(record).Elem()
		pattern := "\\| `" + kind.Name() + "` \\|"
		for field := range kind.Fields() {
			pattern += ".*`" + field.Name + "`"
		}
		if !regexp.MustCompile(pattern).MatchString(page) {
			t.Errorf("nothing matches %s", pattern)
		}
	}
	example := hex.EncodeToString(Marshal(&Page{Items: []Pair{{Key: "k", Value: []byte("v")}}}))
	if !strings.Contains(strings.ReplaceAll(page, " ", ""), "\n"+example+"\n") {
		t.Errorf("the example page is not %s", example)
	}
}

func FuzzUnmarshal(f *testing.F) {
	f.Add(Marshal(&Recovery{Pool: "p", Candidates: []Node{{ID: 2, Labels: []Pair{{Key: "zone"}}}}}))
	f.Add(Marshal(&RetryAfter{Delay: 1e9, Message: "busy"}))
	f.Fuzz(func(t *testing.T, data []byte) {
		for i, record := range allRecords() {
			if again := allRecords()[i]; Unmarshal(data, record) == nil {
				if err := Unmarshal(Marshal(record), again); err != nil || !bytes.Equal(Marshal(again), Marshal(record)) {
					t.Errorf("%+v came back as %+v, %v", record, again, err)
				}
			}
		}
	})
}

func FuzzParseVersion(f *testing.F) {
	for _, name := range []string{"meshhost_abi_1_0", "meshhost_abi_01_0", "1_0", "meshhost_abi_1_0_0"} {
		f.Add(name)
	}
	valid := regexp.MustCompile(`^meshhost_abi(_(0|[1-9]\d{0,3})){2}$`)
	f.Fuzz(func(t *testing.T, name string) {
		if version, ok := ParseVersion(name); ok && version.Export() != name || !ok && valid.MatchString(name) {
			t.Errorf("%q gave %v, %v", name, version, ok)
		}
	})
}
