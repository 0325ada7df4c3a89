package wire

import "time"

// Timing counts calls since their node started.
type Timing struct {
	Count   uint64  `json:"count"`
	Seconds float64 `json:"seconds"`
	// Buckets counts them by how long they took, each in one.
	Buckets  []uint64        `json:"buckets"`
	Failures map[Code]uint64 `json:"failures"`
}

// Activity is the body of GET /v1/activity.
type Activity struct {
	// Bounds has the upper end of each bucket but the last, in seconds.
	Bounds []float64      `json:"bounds"`
	Nodes  []NodeActivity `json:"nodes"`
}

// NodeActivity is the calls that have entered at one node, by pool.
type NodeActivity struct {
	Node       uint64            `json:"node"`
	Generation uint64            `json:"generation"`
	Pools      map[string]Timing `json:"pools"`
}

// StateEntry is a key of a container. Its value is left out of lists.
type StateEntry struct {
	Key       *string `json:"key,omitempty"`
	KeyBase64 []byte  `json:"key_base64,omitempty"`
	Size      int     `json:"size"`
	Payload
}

// StatePage is some of a container's keys. Next is the after that goes on, if there are more.
type StatePage struct {
	Entries []StateEntry `json:"entries"`
	Next    []byte       `json:"next_base64,omitempty"`
}

// AuditEntry is a request to change something.
type AuditEntry struct {
	Seq  uint64    `json:"seq"`
	Time time.Time `json:"time"`
	Node uint64    `json:"node"`
	// Actor is the name of the token, and Source the address that it came from.
	Actor  string `json:"actor"`
	Source string `json:"source,omitempty"`
	Action string `json:"action"`
	// Outcome is ok, an error's code, or unknown if the node stopped meanwhile.
	Outcome string `json:"outcome"`
	Detail  string `json:"detail,omitempty"`
}

// Audit is the body of GET /v1/audit.
type Audit struct {
	Entries []AuditEntry `json:"entries"`
}

// Stage says how a version is tried before all containers get it.
type Stage struct {
	// Percent of each pool's containers run it first.
	Percent int `json:"percent"`
	// Observe is for how long, and Threshold the percentage of its callbacks that may trap or time out.
	Observe   Duration `json:"observe"`
	Threshold int      `json:"threshold"`
}

// RolloutState is what has come of a staged version.
type RolloutState string

// The states of a Rollout.
const (
	RolloutRunning    RolloutState = "running"
	RolloutPromoted   RolloutState = "promoted"
	RolloutRolledBack RolloutState = "rolled_back"
)

// Rollout is a module's latest staged version.
type Rollout struct {
	Stage
	Version int          `json:"version"`
	Started time.Time    `json:"started"`
	State   RolloutState `json:"state"`
	Reason  string       `json:"reason,omitempty"`
}
