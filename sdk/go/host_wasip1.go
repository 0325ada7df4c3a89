package meshhost

import (
	"fmt"
	"unsafe"

	"github.com/meshhost/meshhost/abi"
)

//go:wasmimport meshhost_v1 input_read
func inputRead(buf unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 output_write
func outputWrite(data unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 result_read
func resultRead(buf unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 panic_message
func panicMessage(text unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 context_get
func contextGet(field int32, buf unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 config_get
func configGet(name unsafe.Pointer, nameSize int32, buf unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 state_get
func stateGet(key unsafe.Pointer, keySize int32, buf unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 state_put
func statePut(key unsafe.Pointer, keySize int32, value unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 state_delete
func stateDelete(key unsafe.Pointer, keySize int32) int32

//go:wasmimport meshhost_v1 state_scan
func stateScan(start unsafe.Pointer, startSize int32, end unsafe.Pointer, endSize int32, limit int32, buf unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 log
func hostLog(level int32, text unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 metric_record
func metricRecord(kind int32, name unsafe.Pointer, nameSize int32, value float64) int32

//go:wasmimport meshhost_v1 http_request
func httpRequest(request unsafe.Pointer, requestSize int32, buf unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 send
func hostSend(record unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 publish
func hostPublish(record unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 timer_set
func timerSet(name unsafe.Pointer, nameSize int32, due int64, payload unsafe.Pointer, size int32) int32

//go:wasmimport meshhost_v1 timer_cancel
func timerCancel(name unsafe.Pointer, size int32) int32

//go:wasmexport meshhost_abi_1_1
func exportVersion() {}

//go:wasmexport meshhost_call
func exportCall(size int32) int32 { return enter(abi.Call, size) }

//go:wasmexport meshhost_init
func exportInit(size int32) int32 { return enter(abi.Init, size) }

//go:wasmexport meshhost_restart
func exportRestart(size int32) int32 { return enter(abi.Restart, size) }

//go:wasmexport meshhost_recover
func exportRecover(size int32) int32 { return enter(abi.Recover, size) }

//go:wasmexport meshhost_upgrade
func exportUpgrade(size int32) int32 { return enter(abi.Upgrade, size) }

//go:wasmexport meshhost_migrate
func exportMigrate(size int32) int32 { return enter(abi.Migrate, size) }

//go:wasmexport meshhost_work_remaining
func exportWorkRemaining(size int32) int32 { return enter(abi.WorkRemaining, size) }

//go:wasmexport meshhost_expand
func exportExpand(size int32) int32 { return enter(abi.Expand, size) }

//go:wasmexport meshhost_schedule_recover
func exportScheduleRecover(size int32) int32 { return enter(abi.ScheduleRecover, size) }

//go:wasmexport meshhost_aggregate
func exportAggregate(size int32) int32 { return enter(abi.Aggregate, size) }

//go:wasmexport meshhost_job
func exportJob(size int32) int32 { return enter(abi.Job, size) }

//go:wasmexport meshhost_summarize
func exportSummarize(size int32) int32 { return enter(abi.Summarize, size) }

//go:wasmexport meshhost_timer
func exportTimer(size int32) int32 { return enter(abi.Timer, size) }

//go:wasmexport meshhost_message
func exportMessage(size int32) int32 { return enter(abi.Message, size) }

// Linters don't know that the host calls these.
var _ = []any{
	exportVersion, exportCall, exportInit, exportRestart, exportRecover, exportUpgrade,
	exportMigrate, exportWorkRemaining, exportExpand, exportScheduleRecover, exportAggregate, exportJob, exportSummarize, exportTimer, exportMessage,
}

func enter(callback abi.Callback, size int32) int32 {
	defer reportPanic()
	input := make([]byte, size)
	if size > 0 {
		inputRead(bytesAt(input), size)
	}
	status, output := nodeContext.dispatch(callback, input)
	if len(output) > 0 {
		outputWrite(bytesAt(output), int32(len(output)))
	}
	return int32(status)
}

// reportPanic tells the host a panic's whole text, and lets it go on.
func reportPanic() {
	if cause := recover(); cause != nil {
		text := fmt.Sprint(cause)
		panicMessage(textAt(text), int32(len(text)))
		panic(cause)
	}
}

func bytesAt(b []byte) unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(b)) }
func textAt(s string) unsafe.Pointer  { return unsafe.Pointer(unsafe.StringData(s)) }

// inbox takes most results in one host call.
var inbox [inboxSize]byte

const inboxSize = 4096

// collect gives the result of a function that was offered the inbox.
func collect(size int32) ([]byte, bool) {
	if size == int32(abi.CodeNotFound) {
		return nil, false
	}
	must(size)
	value := make([]byte, size)
	if size <= inboxSize {
		copy(value, inbox[:])
	} else {
		resultRead(bytesAt(value), size)
	}
	return value, true
}

func must(result int32) {
	if result < 0 {
		panic("meshhost: the host refused a request: " + abi.Code(result).Error())
	}
}

var nodeContext = &Context{host: wasmHost{}}

// wasmHost is the link.Host of a real node.
type wasmHost struct{}

func (wasmHost) Context(field abi.Field) []byte {
	size := contextGet(int32(field), bytesAt(inbox[:]), inboxSize)
	if size >= 0 && size <= inboxSize {
		return inbox[:size]
	}
	value, _ := collect(size)
	return value
}

func (wasmHost) Config(name string) (string, bool) {
	value, found := collect(configGet(textAt(name), int32(len(name)), bytesAt(inbox[:]), inboxSize))
	return string(value), found
}

func (wasmHost) Get(key string) ([]byte, bool) {
	return collect(stateGet(textAt(key), int32(len(key)), bytesAt(inbox[:]), inboxSize))
}

func (wasmHost) Put(key string, value []byte) {
	must(statePut(textAt(key), int32(len(key)), bytesAt(value), int32(len(value))))
}

func (wasmHost) Delete(key string) { must(stateDelete(textAt(key), int32(len(key)))) }

func (wasmHost) Scan(start, end string, limit int) (page abi.Page) {
	data, _ := collect(stateScan(textAt(start), int32(len(start)), textAt(end), int32(len(end)), int32(limit), bytesAt(inbox[:]), inboxSize))
	if err := abi.Unmarshal(data, &page); err != nil {
		panic(err)
	}
	return page
}

func (wasmHost) Log(level abi.Level, text string) {
	hostLog(int32(level), textAt(text), int32(len(text)))
}

func (wasmHost) Metric(kind abi.MetricKind, name string, value float64) abi.Code {
	return abi.Code(metricRecord(int32(kind), textAt(name), int32(len(name)), value))
}

func (wasmHost) Fetch(request abi.HTTPRequest) (response abi.HTTPResponse, code abi.Code) {
	asked := abi.Marshal(&request)
	size := httpRequest(bytesAt(asked), int32(len(asked)), bytesAt(inbox[:]), inboxSize)
	if size < 0 {
		return response, abi.Code(size)
	}
	if data, _ := collect(size); abi.Unmarshal(data, &response) != nil {
		code = abi.CodeFailed
	}
	return response, code
}

func (wasmHost) Send(message abi.Outgoing) abi.Code {
	record := abi.Marshal(&message)
	return abi.Code(hostSend(bytesAt(record), int32(len(record))))
}

func (wasmHost) Publish(message abi.Publication) abi.Code {
	record := abi.Marshal(&message)
	return abi.Code(hostPublish(bytesAt(record), int32(len(record))))
}

func (wasmHost) SetTimer(t abi.DueTimer) abi.Code {
	return abi.Code(timerSet(textAt(t.Name), int32(len(t.Name)), t.Due, bytesAt(t.Payload), int32(len(t.Payload))))
}

func (wasmHost) CancelTimer(name string) { must(timerCancel(textAt(name), int32(len(name)))) }
