package sandbox

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// trap is a fault of the guest that the host found, as the end of a sentence.
type trap string

func (t trap) Error() string { return string(t) }

func trapf(format string, args ...any) trap { return trap(fmt.Sprintf(format, args...)) }

const errStackOverflow = trap("stack overflow: its calls nest too deeply")

var (
	errTimeout = errors.New("out of time")
	errCutOff  = wire.Errorf(wire.Unavailable, "the node is stopping, and has cut the callback off")
	// errAborted unwinds the guest. The reason is in the instance's failure.
	errAborted = errors.New("aborted")
)

// engineTrap is a fault of the guest that its engine found, in wazero's words.
type engineTrap struct{ reason, function string }

func (t engineTrap) Error() string { return t.reason }

const (
	reasonStack       = "stack overflow"
	reasonUnreachable = "unreachable"
	reasonMemory      = "out of bounds memory access"
)

// rewordings is for the reasons that do not explain themselves.
var rewordings = map[string]trap{
	reasonStack:       errStackOverflow,
	reasonUnreachable: "it reached an unreachable instruction",
	reasonMemory:      "wild pointer: an access is outside its memory",
}

func notInstantiable(err error) error {
	return badModule("the module cannot be instantiated: %s; build it again", excerpt(firstLine(err.Error())))
}

// doom makes the callback fail with err, unless it has failed already.
func (in *Instance) doom(err error) {
	if in.failure == nil {
		in.failure = err
	}
}

// abort dooms the callback and, from inside a host function, ends it at once.
func (in *Instance) abort(err error) {
	in.doom(err)
	panic(errAborted)
}

func (in *Instance) abortIfDoomed() {
	if in.failure != nil {
		panic(errAborted)
	}
}

// code gives the guest's view of an error, and dooms the callback unless the
// error is an abi.Code.
func (in *Instance) code(err error) int64 {
	if err == nil {
		return int64(abi.CodeOK)
	}
	if code, ok := errors.AsType[abi.Code](err); ok {
		return int64(code)
	}
	in.doom(err)
	if wire.CodeOf(err) == wire.TooLarge {
		return int64(abi.CodeTooLarge)
	}
	return int64(abi.CodeFailed)
}

// explain gives the error of a callback that was doomed or that its engine ended with err.
func (in *Instance) explain(stage string, err error) error {
	if t, ok := errors.AsType[trap](in.failure); ok {
		return in.trapped(stage, t)
	}
	if errors.Is(in.failure, errTimeout) {
		return wire.Errorf(wire.PluginTimeout, "the plugin ran past its time limit of %s in %s%s", in.limit, stage, in.memoryNote())
	}
	if in.failure != nil {
		return in.failure
	}
	found, isTrap := errors.AsType[engineTrap](err)
	if !isTrap {
		return wire.Errorf(wire.Internal, "the host failed in the plugin's %s: %s", stage, excerpt(err.Error()))
	}
	t := cmp.Or(rewordings[found.reason], trap(excerpt(found.reason)))
	if found.function != "" && in.panicText == "" {
		t = trapf("%s, in %s", t, found.function)
	}
	return in.trapped(stage, t)
}

func (in *Instance) trapped(stage string, t trap) error {
	if in.panicText != "" {
		t = trapf("%s (%s)", in.panicText, t)
	}
	notes := in.memoryNote() + in.timeZoneNote(string(t))
	return wire.Errorf(wire.PluginTrap, "the plugin crashed in %s: %s%s", stage, t, notes)
}

func (in *Instance) memoryNote() string {
	if !in.memory.refused {
		return ""
	}
	limit := describeMemoryLimit(in.memory.limit, in.grants.Scratch)
	return "; it was refused memory beyond its memory limit of " + limit
}

// describeMemoryLimit gives the limit as the pool has it, from the part that is left for linear memory.
func describeMemoryLimit(linear int64, scratch Scratch) string {
	if scratch.Size == 0 {
		return wire.Size(linear).String()
	}
	return fmt.Sprintf("%s, of which the scratch folder takes %s",
		wire.Size(linear+scratch.Size), wire.Size(scratch.Size))
}

// maxExcerpt bounds a guest's or the engine's text inside an error.
const maxExcerpt = 1 << 10

func excerpt(text string) string { return clean(text, maxExcerpt) }

// clean makes text valid UTF-8 of at most limit bytes.
func clean(text string, limit int) string {
	text = strings.ToValidUTF8(text[:min(len(text), limit+3)], "\uFFFD")
	return strings.ToValidUTF8(text[:min(len(text), limit)], "")
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return line
}
