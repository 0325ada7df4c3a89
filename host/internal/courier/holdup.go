package courier

import (
	"time"

	"github.com/meshhost/meshhost/host/internal/pool"
)

// An offer that a full backlog refuses is wasted work, which no share covers. So a reader spaces such offers out: it
// makes one in refusalSpacing, and offers refusedBytesPerSecond in vain, on average.
const (
	refusalSpacing        = time.Millisecond
	refusedBytesPerSecond = 8 << 20
	// refusalsOutOfLine is how many in a row pause only briefly. So a subscription that makes progress does not wait
	// behind those that are stuck.
	refusalsOutOfLine = 2
)

// holdups is a reader's subscriptions that have found their backlog full, by topic or stream. Each pauses by itself,
// so the container's other subscriptions go on. The zero value has none.
type holdups struct {
	byName map[string]*holdup
	// nextOffer is the time until which the refusals so far have used up the reader's allowance.
	nextOffer time.Time
}

type holdup struct {
	// window is how many messages its next page may have. It follows what the backlog takes.
	window int
	// refusals counts the refusals since the backlog last took anything.
	refusals int
	pausing  bool
}

func (h *holdups) pauses(name string) bool {
	return h.byName[name] != nil && h.byName[name].pausing
}

func (h *holdups) window(name string) int {
	if held := h.byName[name]; held != nil {
		return held.window
	}
	return offerCount
}

// noteRefused starts a subscription's pause, and gives its length. endPause must follow.
func (h *holdups) noteRefused(name string, taken, refusedBytes int) time.Duration {
	held := &holdup{window: max(taken, 1), refusals: 1, pausing: true}
	if before := h.byName[name]; before != nil && taken == 0 {
		held.refusals += before.refusals
	}
	if h.byName == nil {
		h.byName = map[string]*holdup{}
	}
	h.byName[name] = held
	cost := refusalSpacing + time.Duration(refusedBytes)*time.Second/refusedBytesPerSecond
	wait := max(time.Until(h.nextOffer), 0) + cost
	h.nextOffer = time.Now().Add(wait)
	if held.refusals <= refusalsOutOfLine {
		wait = 0
	}
	return max(wait, pool.Backoff(held.refusals))
}

func (h *holdups) endPause(name string) {
	if held := h.byName[name]; held != nil {
		held.pausing = false
	}
}

// noteTaken is for a page that was taken whole.
func (h *holdups) noteTaken(name string, taken int, more bool) {
	held := h.byName[name]
	if held == nil {
		return
	}
	if taken > 0 {
		held.window += taken
		held.refusals = 0
	}
	if !more || held.window >= offerCount {
		h.forget(name)
	}
}

func (h *holdups) forget(name string) { delete(h.byName, name) }
