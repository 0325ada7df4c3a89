package cron

import (
	"fmt"
	"regexp"
	"sync"
	"time"
	_ "time/tzdata" // for machines that have no zone files
)

var (
	// zoneName leaves out the files, such as localtime, that differ from machine to machine.
	zoneName = regexp.MustCompile(`^[A-Z][\w+-]*(/[A-Z][\w+-]*){0,2}$`)
	zones    sync.Map // of *time.Location, by name
)

func loadZone(name string) (*time.Location, error) {
	if name == "" {
		return time.UTC, nil
	}
	if zone, known := zones.Load(name); known {
		return zone.(*time.Location), nil
	}
	if zoneName.MatchString(name) && name != "Local" {
		if zone, err := time.LoadLocation(name); err == nil {
			zones.Store(name, zone)
			return zone, nil
		}
	}
	return nil, fmt.Errorf("%w %.60q: write an IANA name, such as UTC or Europe/Berlin", ErrTimezone, name)
}

// stretch is a time, in Unix seconds, for which a zone keeps one offset.
type stretch struct {
	start, end int64
	// before is the offset until start.
	offset, before int64
}

func stretchAt(zone *time.Location, second int64) stretch {
	at := time.Unix(second, 0).In(zone)
	start, end := at.ZoneBounds()
	_, offset := at.Zone()
	_, before := start.Add(-time.Second).Zone()
	s := stretch{start: start.Unix(), end: end.Unix(), offset: int64(offset), before: int64(before)}
	if start.IsZero() {
		s.before = s.offset
	}
	if end.IsZero() {
		s.end = never
	} else if s.end <= second { // ZoneBounds ends a leap year a day early
		s.end = second + 3600
	}
	return s
}
