// Package link joins the SDK to its host: the real one in a wasm build, and
// meshtest's in a native one.
package link

import "github.com/meshhost/meshhost/abi"

// Host is the host functions, with Go types.
type Host interface {
	// Context's result holds until the next call.
	Context(field abi.Field) []byte
	Config(name string) (string, bool)
	Get(key string) ([]byte, bool)
	Put(key string, value []byte)
	Delete(key string)
	Scan(start, end string, limit int) abi.Page
	Log(level abi.Level, text string)
	Metric(kind abi.MetricKind, name string, value float64) abi.Code
	Send(message abi.Outgoing) abi.Code
	Publish(message abi.Publication) abi.Code
	SetTimer(timer abi.DueTimer) abi.Code
	CancelTimer(name string)
	Fetch(request abi.HTTPRequest) (abi.HTTPResponse, abi.Code)
}

// Dispatch runs one of the plugin's callbacks. The SDK sets it.
var Dispatch func(host Host, callback abi.Callback, input []byte) (abi.Status, []byte)
