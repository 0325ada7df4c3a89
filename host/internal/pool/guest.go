package pool

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/grant"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxMessageSize is where a plugin's error message is cut.
const maxMessageSize = 8 << 10

// release is a pool's spec with its code compiled. Any change to either makes
// a new release, and containers move to it at their next turn.
type release struct {
	pool   *control.Pool
	code   control.Code
	module *sandbox.Module
	grants *grant.Set
	err    error // why module is nil
	users  atomic.Int32

	// A staged release is for this many containers, and counts its callbacks.
	containers   int
	runs, faults atomic.Uint64
}

// newRelease compiles code. Its caller is the release's first user.
func (r *Runtime) newRelease(ctx context.Context, pool *control.Pool, code control.Code) *release {
	rel := &release{pool: pool, code: code, grants: grant.New(pool.Name, pool.Spec, r.config.FolderRoots)}
	if rel.users.Store(1); control.IsSystem(pool.Name) {
		return rel
	}
	wasm, err := r.config.Control.Wasm(code)
	if err == nil {
		rel.module, err = r.config.Engine.Compile(ctx, wasm, sandbox.Available(pool.Spec.Engine))
	}
	if err != nil {
		rel.err = fmt.Errorf("loading %s: %w", code, err)
	}
	return rel
}

func (rel *release) limits() sandbox.Limits {
	return sandbox.Limits{Timeout: time.Duration(rel.pool.Spec.Limits.Timeout), Memory: int64(rel.pool.Spec.Limits.Memory), Grants: rel.grants.Grants}
}

func isFault(err error) bool {
	return wire.CodeOf(err) == wire.PluginTrap || wire.CodeOf(err) == wire.PluginTimeout
}

func (rel *release) count(fault bool) {
	if rel.containers > 0 {
		if rel.runs.Add(1); fault {
			rel.faults.Add(1)
		}
	}
}

func (rel *release) drop() {
	if rel.users.Add(-1) == 0 && rel.module != nil {
		rel.module.Close()
		rel.grants.Close()
	}
}

// guest is a live instance of a release, for one container.
type guest struct {
	runtime *Runtime
	*release
	container   int
	epoch       uint64
	id          containerID
	statePrefix string
	output      *output
	outbox      *outbox // nil for a guest without a container
	permit      *permit
	ownsPermit  bool              // it is not a container's
	instance    *sandbox.Instance // nil in a system pool
	charged     int64             // its part of the node's instance memory
	broken      bool              // it trapped or exited, so it can't be entered again
}

// guessedInstanceSize is what an instance counts as until it has started, if none of its pool has yet.
const guessedInstanceSize = 1 << 20

// hostsOwn follows a pool's name in the shares of guests that run for the operator or the cluster. Those must not wait
// behind the pool's calls, since they may be what is to end an overload.
const hostsOwn = " (for the host)"

// newGuest starts a guest that belongs to no container. It counts as running, in that user's shares, until it is closed.
func (r *Runtime) newGuest(rel *release, limits sandbox.Limits, container int, out *output, user string) (*guest, error) {
	own := &permit{runtime: r, pool: user}
	if !control.IsSystem(rel.pool.Name) {
		if err := own.begin(r.ctx, guessedInstanceSize, limits.Timeout); err != nil {
			return nil, err
		}
	}
	g, err := r.startGuest(rel, limits, container, out, own)
	if err != nil {
		own.end()
		return nil, err
	}
	g.ownsPermit = true
	return g, nil
}

func (r *Runtime) startGuest(rel *release, limits sandbox.Limits, container int, out *output, p *permit) (*guest, error) {
	id := newContainerID(rel.pool.ID, container)
	g := &guest{runtime: r, id: id, release: rel, container: container, output: out, permit: p, statePrefix: id.key(partState)}
	if control.IsSystem(rel.pool.Name) {
		return g, nil
	}
	if rel.err != nil {
		return nil, rel.err
	}
	r.residents.makeRoom()
	mapped, err := r.ClaimAddressSpace(limits.Memory)
	if err != nil {
		return nil, err
	}
	defer mapped()
	limits.Pacer = g
	limits.Lifetime = r.guestLifetime
	p.takeCore()
	log := func(level abi.Level, text string) { out.log(g.container, level, text) }
	instance, err := rel.module.Instantiate(limits, log)
	p.releaseCore()
	if err != nil {
		g.charge(0)
		return nil, rel.grants.HideIn(err)
	}
	g.instance = instance
	g.charge(instance.MemorySize())
	return g, nil
}

func (g *guest) charge(size int64) {
	if size == g.charged {
		return
	}
	g.runtime.residents.charge(g.pool.Name, size-g.charged)
	g.charged = size
	if size > 0 { // a container's permit outlasts a guest that is replaced
		g.permit.resize(size)
	}
}

func (g *guest) close() {
	if g.instance != nil {
		g.instance.Close()
	}
	g.charge(0)
	if g.ownsPermit {
		g.permit.end()
	}
}

// outcome is a callback that ended without an error.
type outcome struct {
	handled, rerouted bool
	output            []byte
	changes           *store.Batch // nil if it wrote nothing or was not handled
}

// invoke runs one callback against state, which is nil for those that have none.
func (g *guest) invoke(callback abi.Callback, call Call, state store.Reader) (result outcome, err error) {
	if g.instance == nil {
		return g.invokeNative(callback, call, state)
	}
	if callback == abi.Call {
		if err := g.checkArgs(call); err != nil {
			return outcome{}, err
		}
	}
	if tracer := g.runtime.config.Tracer; tracer != nil && call.Trace != "" {
		var end func(error)
		call.Trace, end = tracer.Start(call.Trace, "run", g.pool.Name, call.Method, g.container)
		defer func() { end(err) }()
	}
	switch result, err = g.run(callback, call, state); wire.CodeOf(err) {
	case wire.PluginTrap:
		g.output.traps.Add(1)
	case wire.PluginTimeout:
		g.output.timeouts.Add(1)
	}
	if ran := result.handled || err != nil; ran && !g.runtime.mayBeCutOff(err) {
		g.count(isFault(err))
	}
	return result, err
}

func (g *guest) run(callback abi.Callback, call Call, state store.Reader) (outcome, error) {
	t := &transaction{guest: g, call: call, base: state}
	g.permit.beginCallback()
	limit := time.Duration(g.pool.Spec.Limits.Timeout)
	if !call.Deadline.IsZero() {
		limit = (time.Until(call.Deadline) + time.Millisecond).Truncate(time.Millisecond)
	}
	invocation := sandbox.Invocation{
		Callback: callback, Input: call.Input, Args: call.Args, Trace: call.Trace, Limit: limit,
	}
	result, err := g.instance.Run(invocation, t)
	g.permit.endCallback()
	if err != nil {
		g.broken, err = true, g.grants.HideIn(err)
		g.output.log(g.container, abi.LevelError, cmp.Or(call.Method, callback.String())+": "+clip(err.Error()))
		if result.Transcript != "" {
			err = fmt.Errorf("%w%s", err, result.Transcript)
		}
		return outcome{}, err
	}
	g.charge(g.instance.MemorySize())
	g.broken = result.Spent
	if callback == abi.Job && (result.Status == abi.StatusOK || result.Status == abi.StatusMore) {
		output, err := jobReply(result)
		g.broken = g.broken || err != nil // its memory may reflect the writes
		return outcome{handled: true, output: output, changes: t.changes}, err
	}
	var retry abi.RetryAfter
	if result.Status == abi.StatusRetryAfter {
		if err := abi.Unmarshal(result.Output, &retry); err != nil {
			return outcome{}, wire.Errorf(wire.PluginError, "the plugin asked for a later retry, but gave no RetryAfter: %v", err)
		}
		result.Output = []byte(retry.Message)
	}
	if result.Status != abi.StatusOK && result.Status != abi.StatusReroute && len(result.Output) > 0 {
		result.Output = []byte(g.grants.Hide(string(result.Output)) + result.Transcript) // it goes into an error
	}
	switch result.Status {
	case abi.StatusOK:
		return outcome{handled: true, output: result.Output, changes: t.changes}, nil
	case abi.StatusUnhandled:
		return outcome{output: result.Output}, nil
	case abi.StatusReroute:
		if call.Dynamic {
			return outcome{handled: true, rerouted: true, output: result.Output}, nil
		}
		return outcome{}, wire.Errorf(wire.PluginError, "the plugin named another route, but the call was not made with ?to=dynamic")
	case abi.StatusMore:
		return outcome{}, wire.Errorf(wire.PluginError, "the plugin asked to be called again, which only a job may do")
	case abi.StatusPermanent:
		return outcome{}, &wire.RetryAdvice{Failure: pluginError(result.Output), Permanent: true}
	case abi.StatusRetryAfter:
		return outcome{}, &wire.RetryAdvice{Failure: pluginError(result.Output), After: time.Duration(retry.Delay)}
	default:
		return outcome{}, pluginError(result.Output)
	}
}

func pluginError(message []byte) error {
	return wire.Errorf(wire.PluginError, "%s", cmp.Or(clip(string(message)), "the plugin failed without a message"))
}

// clip makes a guest's bytes fit for a message.
func clip(text string) string { return shorten(text, maxMessageSize) }

func shorten(text string, size int) string {
	if len(text) > size {
		text = text[:size] + "…"
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}
