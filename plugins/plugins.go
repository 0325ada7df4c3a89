// Package plugins has the stock plugins, which ship inside the binary. They are
// written in Rust and committed as built, so that building meshhost needs only Go.
// `just plugins` builds them again.
package plugins

import "embed"

//go:embed wasm/*.wasm
var modules embed.FS

// Summarizer gives the module that writes the journal's summaries by picking sentences.
func Summarizer() []byte {
	wasm, _ := modules.ReadFile("wasm/summarizer.wasm") // a test sees that it is there
	return wasm
}

// PlacementNames lists the placement policies, in order.
func PlacementNames() []string { return []string{"least-loaded", "same-zone", "spread"} }

// Placement gives the module of a placement policy.
func Placement(name string) (wasm []byte, found bool) {
	wasm, err := modules.ReadFile("wasm/placement-" + name + ".wasm")
	return wasm, err == nil
}
