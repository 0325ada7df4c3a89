// Package meshhost carries the sources of the SDKs, for `meshhost new` to write
// into projects. It is at the top because go:embed only looks downwards. To embed
// a node import package host, and to write a plugin, sdk/go.
package meshhost

import "embed"

// GoSDK has the Go SDK and all that it imports, at their paths in this module.
//
//go:embed LICENSE abi/*.go sdk/go
var GoSDK embed.FS

// RustSDK has the crate, under sdk/rust.
//
//go:embed LICENSE sdk/rust/Cargo.toml sdk/rust/src
var RustSDK embed.FS
