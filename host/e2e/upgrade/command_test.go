//go:build unix

package upgrade

import (
	"strings"

	"github.com/meshhost/meshhost/host/client"
)

// expectArgumentsRefused checks that an upgraded node takes no arguments and no scratch folder that a released
// one would have to honour, and that the client notices a released node that ignores arguments.
func expectArgumentsRefused(upgraded, released *node) {
	c := upgraded.c
	expect := func(what string, err error) {
		if client.CodeOf(err) != client.Conflict || !strings.Contains(err.Error(), "upgrade") {
			c.Errorf("%s beside released nodes gave %v", what, err)
		}
	}
	for field, spec := range map[string]client.PoolSpec{
		"args": {Args: []string{"a"}}, "call_args": {CallArgs: new(false)},
		"allow.scratch": {Allow: client.Allow{Scratch: client.Scratch{Size: 1 << 20}}},
	} {
		spec.Module = "counter"
		_, err := upgraded.PutPool(c.Context(), "newer", spec)
		expect(field, err)
	}
	call := client.Call{Pool: "counting", Method: "get", Args: []string{"a"}}
	_, err := upgraded.Call(c.Context(), call)
	expect("a call with arguments", err)
	_, err = released.Call(c.Context(), call)
	expect("a call with arguments to a released node", err)
	_, err = upgraded.Batch(c.Context(), client.Batch{
		Pool: call.Pool, Calls: []client.BatchCall{{Method: call.Method}, {Method: call.Method, Args: call.Args}},
	})
	expect("a batch with arguments", err)
}
