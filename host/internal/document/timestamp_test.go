package document

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

func timeOfEvent(field string) string {
	e, err := DecodeEvent([]byte("{"+field+"}"), time.Time{})
	if err != nil {
		return err.Error()
	}
	return e.Time.Format(time.RFC3339Nano)
}

func TestAnEventsTimeIsReadRightOrRefusedByName(t *testing.T) {
	for field, want := range map[string]string{
		`"timestamp":"20240115"`:                       "2024-01-15T00:00:00Z",
		`"timestamp":"20240115093000"`:                 "2024-01-15T09:30:00Z",
		`"timestamp":20240115093000`:                   "2024-01-15T09:30:00Z",
		`"timestamp":"20240115093000.25"`:              "2024-01-15T09:30:00.25Z",
		`"timestamp":"20240115T103000+0100"`:           "2024-01-15T09:30:00Z",
		`"timestamp":"2024-01-15T10:30:00\u002B01:00"`: "2024-01-15T09:30:00Z",
		`"timestamp":"2024\/01\/15"`:                   "2024-01-15T00:00:00Z",
		`"timestamp":2000`:                             "1970-01-01T00:00:02Z",
		`"timestamp_ms":"2000"`:                        "1970-01-01T00:00:02Z",
		`"timestamp_ms":20000000`:                      "1970-01-01T05:33:20Z",
		`"timestamp_ms":202401150930`:                  "1976-05-31T14:32:30.93Z",
		`"timestamp_ms":32503680000000`:                "3000-01-01T00:00:00Z",

		`"timestamp_ms":1705309200`:       "timestamp_ms: 1705309200 looks like seconds; give milliseconds, as in 1705309200000",
		`"timestamp":"1705309200.5"`:      "timestamp: 1705309200.5 looks like seconds; give milliseconds, as in 1705309200500",
		`"timestamp":946684800`:           "timestamp: 946684800 looks like seconds",
		`"timestamp":1705309200000000`:    "timestamp: 1705309200000000 looks like microseconds",
		`"timestamp":1705309200000000000`: "timestamp: 1705309200000000000 looks like nanoseconds",
		`"timestamp":45306.39`:            "timestamp: 45306.39 looks like a spreadsheet's day number",
		`"timestamp_ms":20240115`:         "timestamp_ms: 20240115 looks like a compact date",
		`"timestamp_ms":20240115093000`:   "timestamp_ms: 20240115093000 looks like a compact date",
		`"timestamp":20240115`:            `timestamp: 20240115 could be a compact date or Unix milliseconds; write the time as "2024-01-15"`,
		`"timestamp":"202401150930"`:      "timestamp: 202401150930 could be a compact date",
		`"timestamp":"202401"`:            "timestamp: 202401 could be a month",
		`"timestamp":"2024"`:              "timestamp: 2024 could be a year",
		`"timestamp":"20241501"`:          "timestamp: 20241501 looks like a compact date, but is no valid one",
		`"timestamp":20241501093000`:      "timestamp: 20241501093000 looks like a compact date, but is no valid one",
		`"timestamp":"01152024"`:          "timestamp: 01152024 could be a date",
		`"timestamp":"12312024"`:          "timestamp: 12312024 could be a date",
		`"timestamp":"240115093000"`:      "timestamp: 240115093000 could be a date",
		`"timestamp":"0x1p40"`:            `timestamp: "0x1p40" is not a time`,
		`"timestamp":"01/02/2024"`:        `timestamp: "01/02/2024" is not a time`,

		`"timestamp":"Mon, 15 Jan 2024 09:30:00 CST"`: `timestamp: "Mon, 15 Jan 2024 09:30:00 CST" is not a time`,
	} {
		if got := timeOfEvent(field); !strings.HasPrefix(got, want) {
			t.Errorf("%s gave %s, not %s", field, got, want)
		}
	}
}

// Whichever way a program writes a time of our age, it is read as that time or refused.
func TestNoUsualSpellingIsReadAsAnotherTime(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	accepted := append([]string{
		time.RFC3339, time.DateTime + " -07:00", "20060102T150405Z0700", "2006/01/02 15:04:05 -0700",
	}, namedMonthLayouts...)
	for range 2000 {
		at := time.Unix(1e9+random.Int64N(3e9), 0).UTC()
		local := at.In(time.FixedZone("", (random.IntN(48)-24)*1800))
		texts := []string{strconv.FormatInt(at.UnixMilli(), 10), at.Format(compactLayout)}
		for _, layout := range accepted {
			if strings.HasSuffix(layout, "GMT") {
				texts = append(texts, at.Format(layout))
			} else {
				texts = append(texts, local.Format(layout))
			}
		}
		for _, text := range texts {
			if got, err := ParseTime(text); !got.Equal(at) {
				t.Fatalf("%s gave %v, %v", text, got, err)
			}
		}

		for _, text := range []string{
			fmt.Sprint(at.Unix()), fmt.Sprint(at.UnixMicro()), fmt.Sprint(at.UnixNano()),
			at.Format("2006"), at.Format("200601"), at.Format("060102"), at.Format("2006010215"),
			at.Format("200601021504"), at.Format("02012006"), at.Format("2006.01"),
		} {
			if got, err := ParseTime(text); wire.CodeOf(err) != wire.Invalid {
				t.Fatalf("%s gave %v, %v", text, got, err)
			}
		}
	}
}

func FuzzTime(f *testing.F) {
	for _, seed := range []string{"20240115", "20240115093000.5", "20240115T0930-05", "1.7e12", "2024/01/15 09:30 GMT"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, from := range []origin{inText, inNumber, inMillis} {
			at, err := parseTime(text, from)
			if err != nil {
				if wire.CodeOf(err) != wire.Invalid {
					t.Fatal(err)
				}
				continue
			}
			if again, err := ParseTime(at.Format(time.RFC3339Nano)); !again.Equal(at) {
				t.Fatalf("%q gave %v, which is read again as %v, %v", text, at, again, err)
			}
		}
	})
}
