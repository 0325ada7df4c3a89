// Package meshhost is the SDK for plugins written in Go. A plugin registers its
// methods in an init function, has an empty main, and is built with
//
//	GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared
//
// Each method and callback is a transaction: if it returns an error or panics,
// none of its writes happen. Variables are only a cache, since the host drops
// instances and starts new ones at will.
package meshhost

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/sdk/go/internal/link"
)

// Handler is a method: the call's body in, its reply out.
type Handler func(c *Context, body []byte) ([]byte, error)

// VersionChange tells an upgrade callback between which versions it stands.
type VersionChange = abi.VersionChange

var (
	methods   = map[string]Handler{}
	callbacks [abi.NumCallbacks]Handler
)

// Handle registers a method. It panics if the name is taken.
func Handle(method string, handler Handler) {
	if methods[method] != nil {
		panic("meshhost: the method " + method + " is registered twice")
	}
	methods[method] = handler
}

// OnInit registers what runs before a container's first call ever. It also
// stands in for OnRestart and OnRecover, so it must be safe to repeat.
func OnInit(f func(*Context) error) { on(abi.Init, f) }

// OnRestart registers what runs before a container's first call after its node
// started again.
func OnRestart(f func(*Context) error) { on(abi.Restart, f) }

// OnRecover registers what runs on a container's new owner after a failure.
func OnRecover(f func(*Context) error) { on(abi.Recover, f) }

// OnUpgrade registers what brings a container's state over from another version
// of the module. If it fails, that version goes on serving.
func OnUpgrade(f func(*Context, VersionChange) error) { onRecord(abi.Upgrade, f) }

type record[T any] interface {
	*T
	abi.Record
}

// decoding makes the handler of a callback whose input is a record.
func decoding[T any, P record[T]](f func(*Context, T) ([]byte, error)) Handler {
	return func(c *Context, input []byte) ([]byte, error) {
		var value T
		if err := abi.Unmarshal(input, P(&value)); err != nil {
			return nil, err
		}
		return f(c, value)
	}
}

func onRecord[T any, P record[T]](callback abi.Callback, f func(*Context, T) error) {
	callbacks[callback] = decoding[T, P](func(c *Context, value T) ([]byte, error) { return nil, f(c, value) })
}

func on(callback abi.Callback, f func(*Context) error) {
	callbacks[callback] = func(c *Context, _ []byte) ([]byte, error) { return nil, f(c) }
}

func init() {
	link.Dispatch = func(host link.Host, callback abi.Callback, input []byte) (abi.Status, []byte) {
		return (&Context{host: host}).dispatch(callback, input)
	}
}

func (c *Context) dispatch(callback abi.Callback, input []byte) (abi.Status, []byte) {
	handler := callbacks[callback]
	if callback == abi.Aggregate {
		handler = aggregators[string(c.host.Context(abi.FieldMethod))]
	}
	if callback == abi.Call {
		if handler = methods[string(c.host.Context(abi.FieldMethod))]; handler == nil {
			return abi.StatusUnhandled, []byte(strings.Join(slices.Sorted(maps.Keys(methods)), ","))
		}
	} else if handler == nil {
		return abi.StatusUnhandled, nil
	}
	output, err := handler(c, input)
	if err != nil {
		if route, ok := errors.AsType[Reroute](err); ok && callback == abi.Call {
			return abi.StatusReroute, abi.Marshal(new(abi.Route(route)))
		}
		if checkpoint, ok := errors.AsType[More](err); ok && callback == abi.Job {
			return abi.StatusMore, checkpoint
		}
		return failureStatus(err)
	}
	return abi.StatusOK, output
}
