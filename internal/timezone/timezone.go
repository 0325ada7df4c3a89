// Package timezone finds the Go modules that need Go's time zone database and lack it. WASI has no
// system database, so in such a module time.LoadLocation fails for every zone but UTC.
package timezone

import "bytes"

// BuildTag makes the Go compiler embed the database.
const BuildTag = "timetzdata"

// IsMissing reports whether a module can call time.LoadLocation and has no database. Go's linker drops
// the functions that nothing calls, and lists the others by name for stack traces, even in a stripped module.
func IsMissing(wasm []byte) bool {
	return bytes.Contains(wasm, []byte("\x00time.LoadLocation\x00")) && !bytes.Contains(wasm, []byte("\x00time/tzdata."))
}
