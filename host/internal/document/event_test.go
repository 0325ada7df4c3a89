package document

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/meshhost/meshhost/host/internal/wire"
)

func readAll(text string) (string, error) {
	var out bytes.Buffer
	err := ReadEvents(strings.NewReader(text), func(e wire.Event) error { return json.NewEncoder(&out).Encode(e) })
	return out.String(), err
}

func wide(text string, high int) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		pair := [2]byte{byte(unit), byte(unit)}
		pair[high] = byte(unit >> 8)
		out = append(out, pair[:]...)
	}
	return string(out)
}

const (
	firstEvent  = `{"event_id":"a","timestamp":"2024-01-15T09:30:00Z","text":"grüß [😀], \"x\\"}`
	secondEvent = `{"event_id":"b","timestamp_ms":1705311000001,"metadata":{"k":[1,2]}}`
	bothEvents  = firstEvent + "\n" + secondEvent + "\n"
)

func TestEventFilesReadAlikeHoweverTheyAreSaved(t *testing.T) {
	want, err := readAll(bothEvents)
	if err != nil || strings.Count(want, "\n") != 2 || !strings.Contains(want, "09:30:00.001Z") {
		t.Fatalf("got %s, %v", want, err)
	}
	crlf := strings.ReplaceAll(bothEvents, "\n", "\r\n")
	for _, text := range []string{
		"\uFEFF" + crlf, strings.ReplaceAll(bothEvents, "\n", "\r"), "\n \n" + strings.ReplaceAll(bothEvents, "\n", " \n\n\t"), strings.TrimSpace(bothEvents),
		wide("\uFEFF"+crlf, 0), wide("\uFEFF"+crlf, 1), wide(bothEvents, 0), wide(bothEvents, 1), "\uFEFF" + firstEvent + "\r\n\uFEFF" + secondEvent,
		"\uFEFF\n[" + firstEvent + ",\n" + secondEvent + "]\n", strings.ReplaceAll(bothEvents, `,"`, ",\n  \""), want,
	} {
		if got, err := readAll(text); got != want || err != nil {
			t.Errorf("%q gave %s, %v", text, got, err)
		}
	}
}

func TestBadEventsAreNamedByTheirLine(t *testing.T) {
	for line, want := range map[string]string{
		`{"timestamp":`:                          "the JSON is malformed",
		`nonsense`:                               "the JSON is malformed",
		`{"text":"x"}`:                           "no timestamp",
		`{"timestamp":"yesterday"}`:              "is not a time",
		`{"timestamp":"2024-02-30 10:00"}`:       "is not a time",
		`{"timestamp":1705311000}`:               "looks like seconds",
		`{"timestamp":1e30}`:                     "between the years",
		`{"timestamp":5,"timestamp_ms":6}`:       "differ",
		`{"timestamp":5,"txet":""}`:              `"txet"`,
		`{"timestamp":5,"text":7}`:               "text must be a string",
		`{"timestamp":5,"metadata":[]}`:          "must be an object",
		"{\"text\":\"caf\xe9\"}":                 "neither UTF-8 nor UTF-16",
		`{"text":"` + strings.Repeat("x", 3<<20): "over the limit",
		`{"timestamp":5,"text":"` + strings.Repeat("x", 1<<20) + `"}`: "the limit is 256KiB",
	} {
		got, err := readAll(firstEvent + "\r\n\r\n" + line + "\r\n" + secondEvent)
		if text := fmt.Sprint(err); !strings.HasPrefix(text, "line 3") || !strings.Contains(text, want) || strings.Count(got, "\n") != 1 {
			t.Errorf("%.40s gave %s and %v", line, got, err)
		}
	}
	for text, want := range map[string]string{"[" + firstEvent + ",\n{}]": "event 2, on line 2", "[" + firstEvent + ",": "before its array"} {
		if _, err := readAll(text); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s gave %v", text, err)
		}
	}
}

func TestSpellingsOfATime(t *testing.T) {
	want := time.Date(2024, 1, 15, 0, 0, 0, 0, time.UTC)
	for _, text := range []string{
		"2024-01-15T00:00:00Z", "2024-01-15 00:00:00Z", "2024-01-15 00:00:00", "2024-01-15t00:00z", "2024-01-15", "2024/01/15 00:00:00,000 UTC",
		"2024-01-15T05:30:00+05:30", "2024-01-15 01:00:00.000 +0100", "2024-01-14 19:00:00-05", "1705276800000", " 1705276800000.0 ", "1.7052768e12",
	} {
		if got, err := ParseTime(text); !got.Equal(want) || err != nil {
			t.Errorf("%s gave %v, %v", text, got, err)
		}
	}
}

func FuzzEvents(f *testing.F) {
	for _, seed := range []string{bothEvents, wide(bothEvents, 1), "[" + firstEvent + "]", `{"timestamp":"2024/01/15 00:00:00,000 +01"}`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		read, err := readAll(text)
		if wire.CodeOf(err) == wire.Internal {
			t.Fatal(err)
		}
		if again, err := readAll(read); again != read {
			t.Fatalf("%s read again as %s, %v", read, again, err)
		}
	})
}
