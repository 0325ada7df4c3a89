package document

import (
	"regexp"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

var (
	// The groups of both patterns are the year, month, day, hour, minute, second, fraction and zone.
	extendedTime = regexp.MustCompile(
		`(?i)^(\d{4})[-/](\d\d)[-/](\d\d)(?:[t ](\d\d):(\d\d)(?::(\d\d)([.,]\d+)?)? ?` + zonePattern + `)?$`)
	compactTime = regexp.MustCompile(
		`(?i)^(\d{4})(\d\d)(\d\d)[t ](\d\d)(\d\d)(?:(\d\d)([.,]\d+)?)? ?` + zonePattern + `$`)

	decimalNumber = regexp.MustCompile(`(?i)^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$`)
	lastTime      = time.Date(9998, 12, 31, 0, 0, 0, 0, time.UTC)
)

const zonePattern = `(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?`

// namedMonthLayouts are those of mail, HTTP, git and web servers' logs. Each has an offset or says GMT,
// since the abbreviations of other zones are ambiguous.
var namedMonthLayouts = []string{
	"Mon, 2 Jan 2006 15:04:05 -0700",
	"Mon, 2 Jan 2006 15:04:05 GMT",
	"Mon Jan 2 15:04:05 2006 -0700",
	"02/Jan/2006:15:04:05 -0700",
}

// origin is where a time was written, which decides what a number can mean.
type origin int

const (
	// inText is a JSON string, a flag or a query's parameter. Digits may be a compact date.
	inText origin = iota
	// inNumber is a JSON number with no stated unit.
	inNumber
	// inMillis is the field timestamp_ms.
	inMillis
)

// ParseTime reads RFC 3339 or a usual variation of it, in which no zone means UTC, or Unix milliseconds.
// It refuses a number that could well be meant otherwise, such as Unix seconds or a year.
func ParseTime(text string) (time.Time, error) { return parseTime(text, inText) }

func parseTime(text string, from origin) (time.Time, error) {
	text = strings.TrimSpace(text)
	var at time.Time
	var err error
	if decimalNumber.MatchString(text) {
		at, err = parseNumber(text, from)
	} else {
		at, err = parseDate(text)
	}
	if err != nil {
		return time.Time{}, err
	}
	if at.Unix() < 0 || at.After(lastTime) {
		return time.Time{}, wire.Errorf(wire.Invalid, "the time %.60q is not between the years 1970 and %d",
			text, lastTime.Year())
	}
	return at.UTC(), nil
}

func notATime(text string) error {
	return wire.Errorf(wire.Invalid, "%.60q is not a time; write it as 2024-01-15T09:30:00Z, or as Unix milliseconds", text)
}

func parseDate(text string) (time.Time, error) {
	if at, err := time.Parse(time.RFC3339, text); err == nil {
		return at, nil
	}
	for _, pattern := range []*regexp.Regexp{extendedTime, compactTime} {
		if groups := pattern.FindStringSubmatch(text); groups != nil {
			return assembleTime(groups)
		}
	}
	for _, layout := range namedMonthLayouts {
		if at, err := time.Parse(layout, text); err == nil {
			return at, nil
		}
	}
	return time.Time{}, notATime(text)
}

// assembleTime takes the groups of extendedTime or compactTime.
func assembleTime(groups []string) (time.Time, error) {
	// Parts are only ever missing at the end, so padding supplies their zeros.
	digits := (strings.Join(groups[1:7], "") + "000000")[:14]
	fraction, zone := groups[7], groups[8]
	offset := "+0000"
	if strings.HasPrefix(zone, "+") || strings.HasPrefix(zone, "-") {
		offset = (strings.ReplaceAll(zone, ":", "") + "00")[:5]
	}
	at, err := time.Parse(compactLayout+" -0700", digits+fraction+" "+offset)
	if err != nil {
		return at, notATime(groups[0])
	}
	return at, nil
}
