// Package meshtest is a fake host, so that a plugin's own tests run natively
// with go test. It is one container, with the real host's transactions and its
// limits on state and output. It does not limit time, memory, logs or metrics.
//
// It tries nothing again. A failure that the plugin marked with meshhost.Permanent or
// meshhost.RetryAfter comes back as a *meshhost.PermanentError or a *meshhost.RetryAfterError.
package meshtest

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/meshhost/meshhost/abi"
	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/internal/link"
)

// Host is a container that runs the methods registered in this program. A test
// may read and set its fields between calls.
type Host struct {
	Config  map[string]string
	State   map[string][]byte
	Logs    []string // each as "level: text"
	Metrics map[string]float64
	// These have what committed calls posted, as though the pool had every grant.
	Sent      []meshhost.Outgoing
	Published []Publication
	Timers    map[string]meshhost.Timer
	// Fetch stands in for the network. While it is nil, requests are denied.
	Fetch func(meshhost.Request) (meshhost.Response, error)

	started        bool
	version, calls int
}

// New makes an empty container at version 1.
func New() *Host {
	return &Host{Config: map[string]string{}, State: map[string][]byte{}, Metrics: map[string]float64{}, Timers: map[string]meshhost.Timer{}, version: 1}
}

// Call runs a method, after the init callback if this is the first call. A panic
// comes back as an error, and so does a meshhost.Reroute.
func (h *Host) Call(method, key, body string) (string, error) {
	if err := h.start(); err != nil {
		return "", err
	}
	output, handled, err := h.run(abi.Call, method, key, []byte(body))
	if err == nil && !handled {
		return "", fmt.Errorf("there is no method %q; the plugin has: %s", method, output)
	}
	return string(output), err
}

func (h *Host) start() error {
	if h.started {
		return nil
	}
	return h.callback(nil, abi.Init)
}

// Restart runs what would run after the node started again.
func (h *Host) Restart() error { return h.callback(nil, abi.Restart, abi.Init) }

// Recover runs what would run on a new owner.
func (h *Host) Recover() error { return h.callback(nil, abi.Recover, abi.Init) }

// Upgrade runs the upgrade callback as though version from had written State.
func (h *Host) Upgrade(from, to int) error {
	h.version = to
	return h.callback(abi.Marshal(&abi.VersionChange{From: int64(from), To: int64(to), FromModule: "test", ToModule: "test"}), abi.Upgrade)
}

func (h *Host) callback(input []byte, choices ...abi.Callback) error {
	for _, callback := range choices {
		if _, handled, err := h.run(callback, "", "", input); err != nil {
			return fmt.Errorf("the %s callback failed: %w", callback, err)
		} else if handled {
			break
		}
	}
	h.started = true
	return nil
}

func (h *Host) run(callback abi.Callback, method, key string, input []byte) (output []byte, handled bool, err error) {
	h.calls++
	t := &transaction{host: h, method: method, key: key, state: map[string][]byte{}, written: map[string]int{}}
	t.stateless = callback == abi.ScheduleRecover || callback == abi.Aggregate || callback == abi.Summarize
	maps.Copy(t.state, h.State)
	defer func() {
		if cause := recover(); cause != nil {
			output, err = nil, cmp.Or(t.failure, fmt.Errorf("panic: %v", cause))
		}
	}()
	status, output := link.Dispatch(t, callback, input)
	t.limit("the output", len(output), abi.MaxOutputSize)
	switch status {
	case abi.StatusError:
		return nil, true, errors.New(string(output))
	case abi.StatusPermanent:
		return nil, true, meshhost.Permanent(errors.New(string(output)))
	case abi.StatusRetryAfter:
		var retry abi.RetryAfter
		if err := abi.Unmarshal(output, &retry); err != nil {
			return nil, true, err
		}
		return nil, true, meshhost.RetryAfter(time.Duration(retry.Delay), errors.New(retry.Message))
	case abi.StatusReroute:
		var route abi.Route
		err := abi.Unmarshal(output, &route)
		return nil, true, cmp.Or(err, error(meshhost.Reroute(route)))
	}
	h.State = t.state
	for _, commit := range t.posted {
		commit()
	}
	if status == abi.StatusMore {
		return nil, true, meshhost.More(output)
	}
	return output, status == abi.StatusOK, nil
}

// transaction is the link.Host of one callback, on a copy of the state.
type transaction struct {
	host        *Host
	method, key string
	state       map[string][]byte
	written     map[string]int // the size of each change
	size        int
	failure     error
	posted      []func()
	stateless   bool
}

// limit ends the callback if a limit is passed, now or earlier.
func (t *transaction) limit(what string, amount, limit int) {
	if amount > limit {
		t.failure = fmt.Errorf("%s is too large: %d, with a limit of %d", what, amount, limit)
	}
	if t.failure != nil {
		panic(t.failure)
	}
}

func (t *transaction) needState() {
	if t.stateless {
		panic("this callback has no state")
	}
}

func (t *transaction) Context(field abi.Field) []byte {
	texts := map[abi.Field]string{abi.FieldMethod: t.method, abi.FieldKey: t.key, abi.FieldPool: "test", abi.FieldCallID: strconv.Itoa(t.host.calls)}
	if text, ok := texts[field]; ok {
		return []byte(text)
	}
	numbers := map[abi.Field]int{abi.FieldContainers: 1, abi.FieldNode: 1, abi.FieldEpoch: 1, abi.FieldModuleVersion: t.host.version}
	return binary.LittleEndian.AppendUint64(nil, uint64(numbers[field]))
}

func (t *transaction) Config(name string) (string, bool) {
	value, ok := t.host.Config[name]
	return value, ok
}

func (t *transaction) Get(key string) ([]byte, bool) {
	t.needState()
	value, ok := t.state[key]
	return slices.Clone(value), ok
}

func (t *transaction) Put(key string, value []byte) {
	t.charge(key, len(value))
	t.state[key] = append([]byte{}, value...)
}

func (t *transaction) Delete(key string) {
	t.charge(key, 0)
	delete(t.state, key)
}

func (t *transaction) charge(key string, valueSize int) {
	t.needState()
	t.size += len(key) + valueSize - t.written[key]
	t.written[key] = len(key) + valueSize
	t.limit("a state key", len(key), abi.MaxKeySize)
	t.limit("a state value", valueSize, abi.MaxValueSize)
	t.limit("the number of written keys", len(t.written), abi.MaxWrites)
	t.limit("the written state", t.size, abi.MaxWriteSize)
}

func (t *transaction) Scan(start, end string, limit int) (page abi.Page) {
	t.needState()
	for _, key := range slices.Sorted(maps.Keys(t.state)) {
		if key >= start && (end == "" || key < end) {
			if page.More = len(page.Items) == limit; page.More {
				break
			}
			page.Items = append(page.Items, abi.Pair{Key: key, Value: slices.Clone(t.state[key])})
		}
	}
	return page
}

func (t *transaction) Log(level abi.Level, text string) {
	t.host.Logs = append(t.host.Logs, level.String()+": "+text)
}

func (t *transaction) Metric(kind abi.MetricKind, name string, value float64) abi.Code {
	if kind == abi.MetricCounter {
		value += t.host.Metrics[name]
	}
	t.host.Metrics[name] = value
	return abi.CodeOK
}

func (t *transaction) Fetch(asked abi.HTTPRequest) (answer abi.HTTPResponse, code abi.Code) {
	if t.host.Fetch == nil {
		return answer, abi.CodeDenied
	}
	request := meshhost.Request{Method: cmp.Or(asked.Method, "GET"), URL: asked.URL, Headers: map[string]string{}, Body: asked.Body}
	for _, header := range asked.Headers {
		request.Headers[header.Key] = string(header.Value)
	}
	response, err := t.host.Fetch(request)
	if err != nil {
		code, _ = errors.AsType[abi.Code](err)
		return answer, cmp.Or(code, abi.CodeFailed)
	}
	for name, value := range response.Headers {
		answer.Headers = append(answer.Headers, abi.Pair{Key: strings.ToLower(name), Value: []byte(value)})
	}
	answer.Status, answer.Body = int64(response.Status), response.Body
	return answer, abi.CodeOK
}
