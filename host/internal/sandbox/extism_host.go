package sandbox

import (
	"encoding/json"
	"errors"
	"strings"

	extism "github.com/extism/go-sdk"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// extismFunctions is what an Extism plugin may import. Those without a handler are
// the library's own. A handle is a block's offset in the kernel's memory, or 0 for none.
var extismFunctions = map[string]hostFunction{
	"output_set":    {signature: signature("II", "")},
	"error_set":     {signature: signature("I", "")},
	"error_get":     {signature: signature("", "I")},
	"input_offset":  {signature: signature("", "I")},
	"output_offset": {signature: signature("", "I")},
	"output_length": {signature: signature("", "I")},
	"memory_bytes":  {signature: signature("", "I")},

	"alloc":         {signature("I", "I"), func(in *Instance, a arguments) int64 { return int64(in.extism().alloc(a[0])) }},
	"free":          {signature("I", ""), func(in *Instance, a arguments) int64 { in.extism().take(a[0]); return 0 }},
	"length":        {signature("I", "I"), (*Instance).extismLength},
	"length_unsafe": {signature("I", "I"), (*Instance).extismLength},
	"load_u8":       {signature("I", "i"), func(in *Instance, a arguments) int64 { return number(in.extism().kernel.data, a[0], 1) }},
	"load_u64":      {signature("I", "I"), func(in *Instance, a arguments) int64 { return number(in.extism().kernel.data, a[0], 8) }},
	"store_u8":      {signature("Ii", ""), func(in *Instance, a arguments) int64 { in.extism().writable(a[0], 1)[0] = byte(a[1]); return 0 }},
	"store_u64":     {signature("II", ""), func(in *Instance, a arguments) int64 { le.PutUint64(in.extism().writable(a[0], 8), a[1]); return 0 }},

	"input_length":   {signature("", "I"), func(in *Instance, _ arguments) int64 { return int64(len(in.input)) }},
	"input_load_u8":  {signature("I", "i"), func(in *Instance, a arguments) int64 { return number(in.input, a[0], 1) }},
	"input_load_u64": {signature("I", "I"), func(in *Instance, a arguments) int64 { return number(in.input, a[0], 8) }},

	"config_get": {signature("I", "I"), (*Instance).extismConfig},
	"var_get":    {signature("I", "I"), (*Instance).extismVarGet},
	"var_set":    {signature("II", ""), (*Instance).extismVarSet},

	"http_request":     {signature("II", "I"), (*Instance).extismRequest},
	"http_status_code": {signature("", "i"), func(in *Instance, _ arguments) int64 { return in.extism().response.Status }},
	"http_headers":     {signature("", "I"), (*Instance).extismHeaders},

	"get_log_level": {signature("", "i"), func(*Instance, arguments) int64 { return int64(extism.LogLevelDebug.ExtismCompat()) }},
	"log_trace":     extismLog(abi.LevelDebug),
	"log_debug":     extismLog(abi.LevelDebug),
	"log_info":      extismLog(abi.LevelInfo),
	"log_warn":      extismLog(abi.LevelWarn),
	"log_error":     extismLog(abi.LevelError),
}

// number reads a little-endian number. What lies past the end reads as zero.
func number(data []byte, offset, size uint64) int64 {
	var bytes [8]byte
	copy(bytes[:size], data[min(offset, uint64(len(data))):])
	return int64(le.Uint64(bytes[:]))
}

// alloc gives 0 if the kernel has no room.
func (m *extismMachine) alloc(size uint64) uint64 {
	if size > uint64(m.kernel.limit) {
		m.kernel.refused = true
		return 0
	}
	handle, err := m.current.Alloc(size)
	if err != nil {
		m.in.abort(trapf("Extism's kernel failed to allocate %d bytes", size))
	}
	if handle != 0 {
		m.blocks.Set(handle, size)
	}
	return handle
}

// put makes a block.
func (m *extismMachine) put(data []byte) int64 {
	handle := m.alloc(uint64(len(data)))
	if handle == 0 && len(data) > 0 {
		m.in.abort(trapf("it has no memory left for %d bytes from the host", len(data)))
	}
	copy(m.kernel.data[handle:], data)
	return int64(handle)
}

func (m *extismMachine) block(handle uint64) []byte {
	if size, found := m.blocks.Get(handle); found {
		return m.kernel.data[handle : handle+size]
	}
	return nil
}

// take frees a block, and gives its bytes, which last until the next alloc.
func (m *extismMachine) take(handle uint64) []byte {
	data := m.block(handle)
	if _, found := m.blocks.Delete(handle); found && m.current.Free(handle) != nil {
		m.in.abort(trapf("Extism's kernel failed to free a block"))
	}
	return data
}

func (m *extismMachine) writable(offset, size uint64) (data []byte) {
	m.blocks.Descend(offset, func(handle, length uint64) bool {
		if length >= size && offset-handle <= length-size {
			data = m.kernel.data[offset : offset+size]
		}
		return false
	})
	if data == nil {
		m.in.abort(trapf("wild pointer: it stored %d bytes at %#x, outside any block that it had allocated", size, offset))
	}
	return data
}

func (in *Instance) extismLength(a arguments) int64 { return int64(len(in.extism().block(a[0]))) }

// insist ends the guest on an error, since Extism's functions have no way to report one.
func (in *Instance) insist(err error) {
	if code, ok := errors.AsType[abi.Code](err); ok {
		err = trapf("the host refused a request: %v", code)
	}
	if err != nil {
		in.abort(err)
	}
}

func (in *Instance) needEnv() {
	if code := in.envCode(); code != 0 {
		in.insist(abi.Code(code))
	}
}

func (in *Instance) extismConfig(a arguments) int64 {
	in.needEnv()
	value, _ := in.config(in.extism().block(a[0]))
	return in.extism().put([]byte(value))
}

func (in *Instance) extismVarGet(a arguments) int64 {
	in.needEnv()
	value, _, err := in.env.Get(in.extism().take(a[0]))
	in.insist(err)
	return in.extism().put(value)
}

func (in *Instance) extismVarSet(a arguments) int64 {
	in.needEnv()
	if name := in.extism().take(a[0]); a[1] == 0 {
		in.insist(in.env.Delete(name))
	} else {
		in.insist(in.env.Put(name, in.extism().take(a[1])))
	}
	return 0
}

func (in *Instance) extismRequest(a arguments) int64 {
	in.needEnv()
	m := in.extism()
	var asked extism.HttpRequest
	if text := m.take(a[0]); len(text) > abi.MaxHTTPSize || json.Unmarshal(text, &asked) != nil {
		in.abort(trapf("it made an HTTP request that is malformed or too large"))
	}
	request := abi.HTTPRequest{Method: strings.ToUpper(asked.Method), URL: asked.Url, Body: m.take(a[1])}
	for name, value := range asked.Headers {
		request.Headers = append(request.Headers, abi.Pair{Key: name, Value: []byte(value)})
	}
	var err error
	if m.response, err = in.fetch(request); errors.Is(err, abi.CodeDenied) {
		in.abort(wire.Errorf(wire.Denied, "%s", excerpt(err.Error())))
	} else if err != nil {
		in.abort(wire.Errorf(wire.PluginError, "%s", excerpt(err.Error())))
	}
	return m.put(m.response.Body)
}

func (in *Instance) extismHeaders(arguments) int64 {
	headers := map[string]string{}
	for _, header := range in.extism().response.Headers {
		if earlier, repeated := headers[header.Key]; repeated {
			headers[header.Key] = earlier + "," + string(header.Value)
		} else {
			headers[header.Key] = string(header.Value)
		}
	}
	text, _ := json.Marshal(headers) // a map of strings can't fail
	return in.extism().put(text)
}

func extismLog(level abi.Level) hostFunction {
	return hostFunction{signature("I", ""), func(in *Instance, a arguments) int64 {
		in.logLine(level, in.extism().take(a[0]))
		in.abortIfDoomed()
		return 0
	}}
}
