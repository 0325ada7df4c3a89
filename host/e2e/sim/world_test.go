package sim

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
)

const (
	maxMachines     = 6
	firstDataGroups = 2
)

// world is the machines of one seed, and the weather between them.
type world struct {
	t          *testing.T
	log        io.Writer
	machines   []*machine
	machinesOn sync.WaitGroup
	// alive ends when all is switched off.
	alive context.Context

	// The cluster starts with firstSize machines and that many replicas. With bootstraps, all of them have the same settings.
	firstSize, replicas int
	bootstraps          bool
	// addressesMu keeps a machine from starting while addresses change hands.
	addressesMu sync.Mutex
	leaders     sync.Map // of machines' indexes, by leadership

	weather atomic.Pointer[weather]
	// faulty is set once faults have begun, and blackout while all machines are losing power.
	faulty, blackout atomic.Bool

	randomMu sync.Mutex
	random   *rand.Rand // for all but the schedule of faults
}

// weather is the lasting faults. It never changes, and over closes when it is replaced.
type weather struct {
	cut             [maxMachines][maxMachines]bool
	paused          [maxMachines]bool
	stuck           [maxMachines]bool // of disks
	breaks, garbles float64
	delay, slowness time.Duration
	over            chan struct{}
}

func (w *weather) passes(from, to int) bool {
	return !w.cut[from][to] && !w.paused[from] && !w.paused[to]
}

func newWorld(alive context.Context, t *testing.T, seed uint64, log io.Writer) *world {
	w := &world{t: t, log: log, alive: alive, random: rand.New(rand.NewPCG(seed, 2))}
	w.weather.Store(&weather{over: make(chan struct{})})
	for i := range maxMachines {
		m := &machine{world: w, index: i, elected: make(chan struct{})}
		m.host.Store(int32(1 + i))
		m.direct, w.machines = w.connect(-1, m), append(w.machines, m)
	}
	return w
}

func (w *world) now() *weather { return w.weather.Load() }

func (w *world) change(edit func(*weather)) {
	next := *w.now()
	edit(&next)
	next.over = make(chan struct{})
	close(w.weather.Swap(&next).over)
}

// leadership is a term of one founding of a group.
type leadership struct {
	group          uint32
	founding, term uint64
}

func (m *machine) noteLeader(group uint32, founding, term uint64) {
	m.count("elections")
	select {
	case m.elected <- struct{}{}:
	default:
	}
	first, _ := m.leaders.LoadOrStore(leadership{group, founding, term}, m.index)
	if first != m.index {
		m.t.Errorf("not one leader: machines %d and %d both lead term %d of group %d", first, m.index, term, group)
	}
}

// runAt gives the run at a peer address: the one that is alive, if any is. It gives nil if there has been none.
func (w *world) runAt(address string) (found *run) {
	for _, m := range w.machines {
		if r := m.run.Load(); r != nil && r.address == address && (found == nil || r.ctx.Err() == nil) {
			found = r
		}
	}
	return found
}

// members gives the machines that have been switched on and not retired.
func (w *world) members() []*machine {
	return slices.DeleteFunc(slices.Clone(w.machines), func(m *machine) bool { return !m.started.Load() || m.retired.Load() })
}

func (w *world) connect(retryFor time.Duration, machines ...*machine) *client.Client {
	options := client.Options{Token: "token", RetryFor: retryFor, HTTPClient: &http.Client{Transport: w}}
	for _, m := range machines {
		options.URLs = append(options.URLs, m.name())
	}
	made, _ := client.New(options)
	return made
}

// patient gives a client that tries every machine, from that one on, for as long as the faults last.
func (w *world) patient(first int) *client.Client {
	return w.connect(stormTime+recoveryTime, slices.Concat(w.machines[first:], w.machines[:first])...)
}

func (w *world) note(format string, args ...any) {
	_, _ = fmt.Fprintf(w.log, "time=%s %s\n", time.Now().Format("15:04:05.000"), fmt.Sprintf(format, args...))
}

func (w *world) intN(n int) int {
	w.randomMu.Lock()
	defer w.randomMu.Unlock()
	return w.random.IntN(n)
}

func (w *world) chance(p float64) bool { return p > 0 && w.intN(1e6) < int(p*1e6) }

// between gives whole milliseconds, so that goroutines often wake together and race.
func (w *world) between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.intN(1+int((most-least).Milliseconds())))*time.Millisecond
}

func (w *world) latency() time.Duration { return w.between(0, time.Millisecond+w.now().delay) }

// await gives a healthy cluster recoveryTime to meet a condition.
func (w *world) await(what string, unmet func() error) {
	deadline := time.Now().Add(recoveryTime)
	for err := unmet(); err != nil; err = unmet() {
		if time.Sleep(500 * time.Millisecond); time.Now().After(deadline) {
			w.t.Fatalf("no progress: %s: %v", what, err)
		}
	}
}
