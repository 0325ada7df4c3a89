// Package pool runs calls on containers. Each call is a transaction against an
// overlay of its container's uncommitted writes, and its reply waits at an
// output gate until all that it wrote or read is durable.
package pool

import (
	"context"
	"crypto/rand"
	"log/slog"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/address"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/tracing"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// MaxCallIDSize bounds an idempotency key.
const MaxCallIDSize = 256

// Config is what a Runtime stands on, and its limits.
type Config struct {
	Node, Generation      uint64
	Control               control.Group
	Table                 *address.Table
	Groups                *replica.Set
	Engine                *sandbox.Engine
	MailboxSize, MaxCalls int
	IdleTimeout           time.Duration
	InstanceMemory        int64
	// FolderRoots are the folders under which pools may be granted others.
	FolderRoots []string
	// RetryTimeout is for how long an entry node may repeat a call.
	RetryTimeout time.Duration
	// AdmitStream refuses a pool's append to a stream that does not exist and can't be made. It may be nil.
	AdmitStream func(pool control.PoolID, stream string) error
	// Clock is the time of day, which may jump.
	Clock  func() time.Time
	Tracer *tracing.Tracer
	Logger *slog.Logger
}

// Call is a request to a pool.
type Call struct {
	Method, Key string
	// ID is the caller's idempotency key, if any.
	ID    string
	Input []byte
	// Args are for a WASI command.
	Args []string
	// Callback is the one to run. Parcels marks a request of the host's own instead; see Sender.
	Callback abi.Callback
	Parcels  bool
	// Peek says that Input is a Peek.
	Peek bool
	// Trace names its span's parent, if any, as package tracecontext writes it.
	Trace string
	// Generated marks an ID that the entry node made, for its own retries.
	Generated bool
	// NotAfter, if set, is when a forwarded call is too old to start: the receipt
	// of an earlier attempt may have expired.
	NotAfter time.Time
	// Epoch, if set, is the only one in which a forwarded call may start. In a later one, its entry
	// node may already have had the answer to a repeat from another owner.
	Epoch uint64
	// Deadline, if set, ends the callback as its pool's time limit would. After it, a
	// call is answered only from its receipt.
	Deadline time.Time
	// Dynamic lets the plugin name another route.
	Dynamic bool
	// Series says that Input is several calls, from AppendToSeries.
	Series bool
}

// Reply is the answer to a Call. Its Output must not be modified.
type Reply struct {
	Output []byte
	// Rerouted says that Output is an abi.Route.
	Rerouted bool
	// Replayed marks the stored reply of an earlier run.
	Replayed bool
}

// Check refuses a call that is past a limit.
func (c Call) Check() error {
	switch {
	case c.Method == "":
		return wire.Errorf(wire.Invalid, "the call names no method")
	case len(c.Method) > abi.MaxNameSize:
		return wire.Errorf(wire.TooLarge, "the method's name has %d bytes; the limit is %d", len(c.Method), abi.MaxNameSize)
	case len(c.Key) > abi.MaxCallKeySize:
		return wire.Errorf(wire.TooLarge, "the key has %d bytes; the limit is %d", len(c.Key), abi.MaxCallKeySize)
	case len(c.ID) > MaxCallIDSize:
		return wire.Errorf(wire.TooLarge, "the Idempotency-Key has %d bytes; the limit is %d", len(c.ID), MaxCallIDSize)
	}
	return wire.CheckArgs(c.Args)
}

// Runtime is the pools of one node.
type Runtime struct {
	config    Config
	started   time.Time
	pools     atomic.Pointer[map[string]*Pool]
	residents residents
	natives   sync.Map // of Native, by name

	stockMu sync.Mutex
	stock   *Pool // the summarizer, once it is needed

	callPrefix string
	calls      atomic.Uint64

	// What the pools share.
	underWay    *fair.Limit // calls
	cores       *fair.Limit // guests that are running
	busyMemory  *fair.Limit // bytes of instances that are in use
	uncommitted *fair.Limit // bytes of writes
	laneWorkers *fair.Limit
	counts      *fair.Limit // containers whose stored bytes are being counted

	loadMu               sync.Mutex
	loaders              map[string]*loader // by pool
	reads, wakes, claims *fair.Limit

	trusted     atomic.Bool // the catalog has caught up
	current     chan struct{}
	markCurrent func()

	ctx     context.Context
	stop    context.CancelFunc
	tasks   sync.WaitGroup
	spawnMu sync.RWMutex // orders spawn against stop

	// guestLifetime ends with CutOff or Close.
	guestLifetime    context.Context
	endGuestLifetime context.CancelFunc

	carrier         atomic.Pointer[Carrier]
	storedElsewhere atomic.Pointer[StoredElsewhere]
}

// New makes a Runtime with no pools. Sync gives it those of the catalog.
func New(config Config) *Runtime {
	r := &Runtime{
		config: config, started: time.Now(), callPrefix: rand.Text()[:16] + "-",
		current: make(chan struct{}), loaders: map[string]*loader{},
		reads: fair.New(maxReads), wakes: fair.New(maxWakes), claims: fair.New(maxClaims),
		underWay:    fair.New(int64(config.MaxCalls)),
		cores:       fair.New(int64(slotsPerCore * runtime.GOMAXPROCS(0))),
		busyMemory:  fair.New(config.InstanceMemory),
		uncommitted: fair.New(uncommittedLimit),
		laneWorkers: fair.New(laneWorkers),
		counts:      fair.New(countsAtOnce),
	}
	r.markCurrent = sync.OnceFunc(func() { close(r.current) })
	r.ctx, r.stop = context.WithCancel(context.Background())
	r.guestLifetime, r.endGuestLifetime = context.WithCancel(r.ctx)
	r.pools.Store(&map[string]*Pool{})
	r.residents.limit, r.residents.live = config.InstanceMemory, map[*container]struct{}{}
	r.residents.byPool = map[string]int64{}
	r.tasks.Go(r.sweep)
	r.followCatalog()
	return r
}

// Connect gives the Runtime its ways to other nodes. It must come before the first Refresh.
func (r *Runtime) Connect(carrier Carrier, stored StoredElsewhere) {
	r.carrier.Store(&carrier)
	r.storedElsewhere.Store(&stored)
}

// runsProtocol1 reports whether nodes of that peer protocol may still read what this one writes.
func (r *Runtime) runsProtocol1() bool { return r.config.Control.Catalog().Protocol() == 1 }

// uptime is a monotonic clock in nanoseconds.
func (r *Runtime) uptime() int64 { return int64(time.Since(r.started)) }

// Now gives the time of day.
func (r *Runtime) Now() time.Time { return r.config.Clock() }

// NewCallID makes the id of a call that came without one.
func (r *Runtime) NewCallID() string { return r.callPrefix + strconv.FormatUint(r.calls.Add(1), 36) }

// Pool gives a running pool, or a not_found error.
func (r *Runtime) Pool(name string) (*Pool, error) {
	if p := (*r.pools.Load())[name]; p != nil {
		return p, nil
	}
	return nil, control.NoPool(name)
}

// FindPool is Pool for one that another node may just have made.
func (r *Runtime) FindPool(ctx context.Context, name string) (*Pool, error) {
	if p, err := r.Pool(name); err == nil {
		return p, nil
	}
	if err := r.catchUp(ctx); err != nil {
		return nil, err
	}
	if r.config.Control.Catalog().Pools[name] != nil {
		if err := r.SyncPools(ctx, name); err != nil {
			return nil, err
		}
	}
	return r.Pool(name)
}

// Instances counts the live instances of all pools.
func (r *Runtime) Instances() int { return len(r.residents.list()) }

// CutOff ends the callbacks that are running, and any later one that is not brief. They commit nothing.
func (r *Runtime) CutOff() { r.endGuestLifetime() }

// mayBeCutOff reports whether CutOff may have caused a callback's failure, which then says nothing about its plugin.
func (r *Runtime) mayBeCutOff(failure error) bool {
	return failure != nil && r.guestLifetime.Err() != nil
}

// Close refuses further calls, cuts callbacks off and frees every idle instance. One that is
// running is freed when its callback ends.
func (r *Runtime) Close() {
	r.spawnMu.Lock()
	r.stop()
	r.spawnMu.Unlock()
	r.tasks.Wait()
	for _, p := range *r.pools.Load() {
		p.close()
	}
	r.stockMu.Lock()
	defer r.stockMu.Unlock()
	if r.stock != nil {
		r.stock.close()
	}
}
