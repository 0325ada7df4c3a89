package host

import (
	"cmp"
	"time"

	"github.com/meshhost/meshhost/host/internal/swim"
)

// Probe is the timing of the failure detector. A zero field takes the profile's value.
type Probe struct {
	Profile          string   `yaml:"profile" help:"the failure detector's timing: lan or conservative"`
	Interval         Duration `yaml:"interval" help:"the time between probes; 0 for the profile's"`
	DirectTimeout    Duration `yaml:"direct_timeout" help:"the wait for a probe's answer; 0 for the profile's"`
	IndirectTimeout  Duration `yaml:"indirect_timeout" help:"the wait for an answer through helpers; 0 for the profile's"`
	SuspicionTimeout Duration `yaml:"suspicion_timeout" help:"how long a node is suspected before it is dead; 0 for the profile's"`
	Helpers          int      `yaml:"helpers" help:"the nodes asked for an indirect probe"`
}

var probeProfiles = map[string]swim.Timing{
	// A node is dead after 1.5 s of silence, which leaves time to recover within 3 s.
	"lan": {Interval: 100 * time.Millisecond, Direct: 300 * time.Millisecond, Indirect: 300 * time.Millisecond, Suspicion: 900 * time.Millisecond},
	// For networks, or machines, that stall for seconds.
	"conservative": {Interval: 2 * time.Second, Direct: 5 * time.Second, Indirect: 3 * time.Second, Suspicion: 10 * time.Second},
}

func (p Probe) timing() swim.Timing {
	profile := probeProfiles[p.Profile]
	return swim.Timing{
		Interval:  cmp.Or(time.Duration(p.Interval), profile.Interval),
		Direct:    cmp.Or(time.Duration(p.DirectTimeout), profile.Direct),
		Indirect:  cmp.Or(time.Duration(p.IndirectTimeout), profile.Indirect),
		Suspicion: cmp.Or(time.Duration(p.SuspicionTimeout), profile.Suspicion),
		Helpers:   p.Helpers,
	}
}
