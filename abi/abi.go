// Package abi is the contract between a meshhost node and its plugins: the
// names, numbers, limits and encodings of version 1. docs/abi.md describes it
// for authors of guests in any language.
package abi

import (
	"strconv"
	"strings"
)

// The newest version that this package describes. A minor version only adds.
const (
	Major = 1
	Minor = 1
)

// ImportModule is the module from which a guest imports every host function.
const ImportModule = "meshhost_v1"

// MemoryExport is the name under which a guest exports its linear memory.
const MemoryExport = "memory"

// VersionPrefix starts the name of the exported function by which a module
// declares its version, as in "meshhost_abi_1_0". The host never calls it.
const VersionPrefix = "meshhost_abi_"

// Version is a version of the ABI.
type Version struct{ Major, Minor int }

// String gives the version as "1.0".
func (v Version) String() string { return strconv.Itoa(v.Major) + "." + strconv.Itoa(v.Minor) }

// Export gives the name of the export that declares v.
func (v Version) Export() string {
	return VersionPrefix + strconv.Itoa(v.Major) + "_" + strconv.Itoa(v.Minor)
}

// Supported reports whether a host built with this package can run a module
// that declares v.
func (v Version) Supported() bool { return v.Major == Major && v.Minor <= Minor }

// ParseVersion reads the version from the name of an export. It reports false
// for every name that Version.Export would not give.
func ParseVersion(export string) (Version, bool) {
	major, minor, _ := strings.Cut(strings.TrimPrefix(export, VersionPrefix), "_")
	a, errA := strconv.ParseUint(major, 10, 16)
	b, errB := strconv.ParseUint(minor, 10, 16)
	v := Version{Major: int(a), Minor: int(b)}
	if errA != nil || errB != nil || v.Export() != export {
		return Version{}, false
	}
	return v, true
}

// Limits that hold for every guest. Time and memory are set per pool.
const (
	// MaxModuleSize bounds a .wasm file.
	MaxModuleSize = 64 << 20
	// MaxInputSize bounds the body of a call.
	MaxInputSize = 4 << 20
	// MaxOutputSize bounds what one callback passes to output_write.
	MaxOutputSize = 4 << 20
	// MaxCallKeySize bounds the key by which a call is routed.
	MaxCallKeySize = 1 << 10
	// MaxNameSize bounds the name of a method, timer, topic or metric.
	MaxNameSize = 128
	// MaxKeySize bounds a state key.
	MaxKeySize = 4 << 10
	// MaxValueSize bounds a state value.
	MaxValueSize = 1 << 20
	// MaxWrites bounds the distinct keys that one callback puts or deletes.
	MaxWrites = 10_000
	// MaxWriteSize bounds the keys and values that one callback leaves written.
	MaxWriteSize = 8 << 20
	// MaxScanEntries bounds one page of state_scan.
	MaxScanEntries = 1000
	// MaxScanSize ends a page of state_scan once its keys and values reach it.
	MaxScanSize = 1 << 20
	// MaxLogLineSize is where a log line is cut.
	MaxLogLineSize = 8 << 10
	// MaxLogSize bounds what one callback logs and prints.
	MaxLogSize = 1 << 20
	// MinLogLineCost is the least that a line counts towards MaxLogSize.
	MinLogLineCost = 64
	// MaxMessageSize bounds the body of a message.
	MaxMessageSize = 1 << 20
	// MaxTimerPayload bounds what a timer carries.
	MaxTimerPayload = 64 << 10
	// MaxCheckpointSize bounds what a step of a job leaves for the next.
	MaxCheckpointSize = 64 << 10
	// MaxHTTPSize bounds the record of an HTTP request, and the body of its response.
	MaxHTTPSize = 4 << 20
	// MaxMetrics bounds the distinct metric names of a pool.
	MaxMetrics = 100
)
