package document

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

var (
	// The groups are the date, the hour and minute, the seconds, and the zone.
	timePattern = regexp.MustCompile(`(?i)^(\d{4}[-/]\d\d[-/]\d\d)(?:[t ](\d\d:\d\d)(:\d\d(?:[.,]\d+)?)? ?(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?$`)
	lastTime    = time.Date(9998, 12, 31, 0, 0, 0, 0, time.UTC)
)

// ParseTime reads RFC 3339 or a usual variation of it, in which no zone means UTC, or Unix milliseconds.
func ParseTime(text string) (time.Time, error) {
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		at, err = parseLoosely(strings.TrimSpace(text))
	}
	if err != nil {
		return at, wire.Errorf(wire.Invalid, "%.60q is not a time; write it as 2024-01-15T09:30:00Z, or as Unix milliseconds", text)
	} else if at.Unix() < 0 || at.After(lastTime) {
		return at, wire.Errorf(wire.Invalid, "the time %.60q is not between the years 1970 and %d", text, lastTime.Year())
	}
	return at.UTC(), nil
}

func parseLoosely(text string) (time.Time, error) {
	parts := timePattern.FindStringSubmatch(text)
	if parts == nil {
		ms, err := strconv.ParseFloat(text, 64)
		if ms != ms { // NaN
			err = strconv.ErrSyntax
		}
		return time.UnixMilli(int64(min(max(ms, -1e3), 1e15))), err
	}
	zone := strings.ReplaceAll(parts[4], ":", "") + "00"
	if zone[0] != '+' && zone[0] != '-' {
		zone = "+0000"
	}
	clock := parts[2] + parts[3]
	return time.Parse("2006-01-02 15:04:05 -0700", strings.ReplaceAll(parts[1], "/", "-")+" "+clock+"00:00:00"[min(len(clock), 8):]+" "+zone[:5])
}
