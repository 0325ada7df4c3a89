package abi

// Callback is a function that a guest may export. All are optional, and all
// have the type (input_len: i32) -> (status: i32).
type Callback uint8

// The callbacks of version 1.0, with their input and output.
const (
	// Call runs a method: the body in, the reply out.
	Call Callback = iota
	// Init runs before a container's first call ever. No input or output.
	Init
	// Restart runs before a container's first call after its node started
	// again. It defaults to Init. No input or output.
	Restart
	// Recover runs on a new owner after a failure, before the container takes
	// calls. It defaults to Init. No input or output.
	Recover
	// Upgrade runs in the new module when the version changes: VersionChange in.
	Upgrade
	// Migrate runs on the source once it has drained: the destination Node in.
	Migrate
	// WorkRemaining is asked while a container drains: Number out, 0 when done.
	WorkRemaining
	// Expand runs after a node joined: that Node in.
	Expand
	// ScheduleRecover places a dead node's container: Recovery in, and out a
	// Number that is a node's id or -1.
	ScheduleRecover
	// Aggregate folds a fan-out: Replies in, the one reply out.
	Aggregate
	// Job is the body of a scheduled job: JobRun in, any result out.
	Job
	// Summarize condenses a period of the journal: SummaryRequest in, Summary out.
	Summarize
	// Timer runs when a durable timer is due: DueTimer in.
	Timer
	// Message runs when a message arrived: Delivery in.
	Message

	// NumCallbacks is one more than the last callback.
	NumCallbacks
)

var callbackNames = [NumCallbacks]string{
	"call", "init", "restart", "recover", "upgrade", "migrate", "work_remaining",
	"expand", "schedule_recover", "aggregate", "job", "summarize", "timer", "message",
}

// String gives the callback's short name, such as "schedule_recover".
func (c Callback) String() string { return callbackNames[c] }

// Export gives the name under which a guest exports the callback.
func (c Callback) Export() string { return "meshhost_" + callbackNames[c] }

// Status is what a callback returns. Any other number counts as a trap, and so does
// a status that is newer than the version which the module declares.
type Status int32

// The statuses. Only StatusOK and StatusMore commit.
const (
	// StatusOK means success; the output is the reply.
	StatusOK Status = 0
	// StatusError means the plugin's own failure; the output is its message.
	StatusError Status = 1
	// StatusUnhandled makes the host act as though the callback were not
	// exported. From Call it means that there is no such method.
	StatusUnhandled Status = 2
	// StatusReroute, from Call alone, names another route; the output is a Route.
	StatusReroute Status = 3
	// StatusMore, from Job alone, asks to be called again; the output is the checkpoint.
	StatusMore Status = 4
	// StatusPermanent is StatusError for a failure that no retry can mend. A message, a timer
	// or a summary is parked at once. Since 1.1.
	StatusPermanent Status = 5
	// StatusRetryAfter is StatusError with the least time to wait before a retry; the
	// output is a RetryAfter. Since 1.1.
	StatusRetryAfter Status = 6
)

// Has reports whether a module that declares v may return the status.
func (v Version) Has(status Status) bool {
	last := StatusRetryAfter
	if v.Minor == 0 {
		last = StatusMore
	}
	return StatusOK <= status && status <= last
}
