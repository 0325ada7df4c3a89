package sandbox

import (
	"crypto/rand"
	"maps"
	"math"
	"slices"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func abiFunctions() map[string]hostFunction {
	handlers := map[string]handler{
		"input_read":    (*Instance).inputRead,
		"output_write":  (*Instance).outputWrite,
		"result_read":   (*Instance).resultRead,
		"panic_message": (*Instance).panicMessage,
		"context_get":   (*Instance).contextGet,
		"config_get":    (*Instance).configGet,
		"config_list":   (*Instance).configList,
		"state_get":     (*Instance).stateGet,
		"state_put":     (*Instance).statePut,
		"state_delete":  (*Instance).stateDelete,
		"state_scan":    (*Instance).stateScan,
		"log":           (*Instance).logWrite,
		"clock_now":     func(in *Instance, _ arguments) int64 { return in.timeOfDay() },
		"random_fill":   (*Instance).randomFill,
		"metric_record": (*Instance).metricRecord,
		"send":          post(Env.Send),
		"publish":       post(Env.Publish),
		"timer_set":     (*Instance).timerSet,
		"timer_cancel":  (*Instance).timerCancel,
		"http_request":  (*Instance).httpRequest,
	}
	functions := map[string]hostFunction{}
	for _, f := range abi.Functions() {
		functions[f.Name] = hostFunction{signature(f.Params, f.Results), handlers[f.Name]}
	}
	return functions
}

// envCode says whether the Env may be used. Once the callback is doomed it is left alone.
func (in *Instance) envCode() int64 {
	if in.env == nil {
		return int64(abi.CodeDenied)
	}
	if in.failure != nil {
		return int64(abi.CodeFailed)
	}
	return int64(abi.CodeOK)
}

// buffer begins a call that yields bytes: it drops the held result and gives
// the guest's buffer, from arguments i and i+1.
func (in *Instance) buffer(a arguments, i int) []byte {
	in.held = nil
	return in.bytes(a, i)
}

// yield copies value to buf if it fits, and otherwise holds it. The value must
// not change while the callback runs.
func (in *Instance) yield(buf, value []byte) int64 {
	if len(value) > len(buf) {
		in.held = value
	} else {
		copy(buf, value)
	}
	return int64(len(value))
}

// yieldCopy is yield for a value that its owner may go on to change.
func (in *Instance) yieldCopy(buf, value []byte) int64 {
	if len(value) > len(buf) {
		value = slices.Clone(value)
	}
	return in.yield(buf, value)
}

func (in *Instance) inputRead(a arguments) int64 { return in.yield(in.buffer(a, 0), in.input) }

func (in *Instance) resultRead(a arguments) int64 {
	buf := in.bytes(a, 0)
	if in.held == nil {
		return int64(abi.CodeNotFound)
	}
	return in.yield(buf, in.held)
}

var errOutputFlood = wire.Errorf(wire.TooLarge, "the plugin wrote more output than the limit of %s", wire.Size(abi.MaxOutputSize))

func (in *Instance) outputWrite(a arguments) int64 { return in.appendOutput(in.bytes(a, 0)) }

func (in *Instance) appendOutput(data []byte) int64 {
	if len(data) > abi.MaxOutputSize-len(in.output) {
		return in.code(errOutputFlood)
	}
	in.output = append(in.output, data...)
	return int64(abi.CodeOK)
}

func (in *Instance) panicMessage(a arguments) int64 {
	in.panicText = excerpt(string(in.hideInLine(in.bytes(a, 0))))
	return int64(abi.CodeOK)
}

func (in *Instance) contextGet(a arguments) int64 {
	buf := in.buffer(a, 1)
	if code := in.envCode(); code != 0 {
		return code
	}
	if in.scratch == nil {
		in.scratch = make([]byte, 0, abi.MaxCallKeySize)
	}
	value, ok := in.env.Context(abi.Field(a[0]), in.scratch)
	if !ok {
		return int64(abi.CodeNotFound)
	}
	return in.yield(buf, value)
}

func (in *Instance) configGet(a arguments) int64 {
	key, buf := in.bytes(a, 0), in.buffer(a, 2)
	if code := in.envCode(); code != 0 {
		return code
	}
	value, ok := in.config(key)
	if !ok {
		return int64(abi.CodeNotFound)
	}
	if len(value) <= len(buf) {
		return int64(copy(buf, value))
	}
	return in.yield(buf, []byte(value))
}

func (in *Instance) configList(a arguments) int64 {
	buf := in.buffer(a, 0)
	if code := in.envCode(); code != 0 {
		return code
	}
	config := in.env.Config()
	var pairs abi.Pairs
	for _, key := range slices.Sorted(maps.Keys(config)) {
		pairs.Items = append(pairs.Items, abi.Pair{Key: key, Value: []byte(config[key])})
	}
	return in.yield(buf, abi.Marshal(&pairs))
}

func (in *Instance) stateGet(a arguments) int64 {
	key, buf := in.bytes(a, 0), in.buffer(a, 2)
	if code := in.envCode(); code != 0 {
		return code
	}
	value, found, err := in.env.Get(key)
	if err != nil {
		return in.code(err)
	}
	if !found {
		return int64(abi.CodeNotFound)
	}
	return in.yieldCopy(buf, value)
}

func (in *Instance) statePut(a arguments) int64 {
	key, value := in.bytes(a, 0), in.bytes(a, 2)
	if code := in.envCode(); code != 0 {
		return code
	}
	return in.code(in.env.Put(key, value))
}

func (in *Instance) stateDelete(a arguments) int64 {
	key := in.bytes(a, 0)
	if code := in.envCode(); code != 0 {
		return code
	}
	return in.code(in.env.Delete(key))
}

func (in *Instance) stateScan(a arguments) int64 {
	start, end, buf := in.bytes(a, 0), in.bytes(a, 2), in.buffer(a, 5)
	if code := in.envCode(); code != 0 {
		return code
	}
	page, err := in.env.Scan(start, end, int(int32(a[4])))
	if err != nil {
		return in.code(err)
	}
	return in.yield(buf, abi.Marshal(&page))
}

func (in *Instance) logWrite(a arguments) int64 {
	level := min(max(abi.Level(a[0]), abi.LevelDebug), abi.LevelError)
	if !in.logLine(level, in.bytes(a, 1)) {
		return int64(abi.CodeTooLarge)
	}
	return int64(abi.CodeOK)
}

// randomFill serves WASI's random_get too, for which 0 also means success.
func (in *Instance) randomFill(a arguments) int64 {
	const chunkSize = 64 << 10
	for chunk := range slices.Chunk(in.bytes(a, 0), chunkSize) {
		_, _ = rand.Read(chunk) // it never fails
		in.tick()
	}
	return int64(abi.CodeOK)
}

func (in *Instance) metricRecord(a arguments) int64 {
	kind, name, value := abi.MetricKind(a[0]), in.bytes(a, 1), math.Float64frombits(a[3])
	if code := in.envCode(); code != 0 {
		return code
	}
	allowed := kind == abi.MetricGauge || kind == abi.MetricCounter && value >= 0
	if !allowed || math.IsNaN(value) || math.IsInf(value, 0) || !isMetricName(name) {
		return int64(abi.CodeInvalid)
	}
	return in.code(in.env.Metric(kind, string(name), value))
}

func isMetricName(name []byte) bool {
	if len(name) == 0 || len(name) > abi.MaxNameSize {
		return false
	}
	for i, c := range name {
		letter := c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c == '_'
		if !letter && (i == 0 || c < '0' || c > '9') {
			return false
		}
	}
	return true
}
