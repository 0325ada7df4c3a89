package sandbox

import (
	"slices"
	"strings"

	"github.com/meshhost/meshhost/internal/timezone"
)

// timeZoneSymptoms are how a Go module fails without the time zone database.
var timeZoneSymptoms = []string{
	"unknown time zone ",
	"Bad file number",        // from looking for the database in the GOROOT of the machine that built it
	"time: missing Location", // from using the result of LoadLocation without checking its error
}

// timeZoneNote gives what to append to a guest's error if the lack of time zones may have caused it.
func (in *Instance) timeZoneNote(failure string) string {
	if !in.shared.program.lacksTimeZones {
		return ""
	}
	if !slices.ContainsFunc(timeZoneSymptoms, func(symptom string) bool { return strings.Contains(failure, symptom) }) {
		return ""
	}
	remedy := "go build -tags " + timezone.BuildTag
	// meshhost build makes a library, which has no _start.
	if in.shared.program.kind != kindCommand && !in.inMain {
		remedy = "meshhost build, or with " + remedy
	}
	return "; if this comes from time.LoadLocation, the module lacks the time zone database: build it with " + remedy
}
