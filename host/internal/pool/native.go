package pool

import (
	"fmt"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/store"
)

// Native is the code of a system pool. It runs a call in its container's turn, as a
// guest would, and its changes to state commit with its reply unless it fails.
type Native func(call Call, state store.Overlay) ([]byte, error)

// Provide gives a system pool its code. It must come before the first Refresh.
func (r *Runtime) Provide(name string, code Native) { r.natives.Store(name, code) }

func (g *guest) invokeNative(callback abi.Callback, call Call, base store.Reader) (outcome, error) {
	if callback != abi.Call {
		return outcome{}, nil
	}
	code, known := g.runtime.natives.Load(g.pool.Name)
	if !known {
		return outcome{}, fmt.Errorf("node %d has no service %s; it may run an older release", g.runtime.config.Node, g.pool.Name)
	}
	state := store.Overlay{Changes: &store.Batch{}, Base: store.Prefixed{Prefix: g.statePrefix, Base: base}}
	output, err := code.(Native)(call, state)
	result := outcome{handled: true, output: output}
	if err == nil && state.Changes.Len() > 0 {
		result.changes = &store.Batch{}
		for change := range state.Changes.All() {
			change.Key = g.statePrefix + change.Key
			result.changes.Add(change)
		}
	}
	return result, err
}
