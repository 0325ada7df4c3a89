package sandbox

import (
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/testkit"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
)

func TestInstancesDoNotSeeEachOthersWritesToTheirData(t *testing.T) {
	const at = 70_000
	var m wt.Module
	m.Callback(abi.Call, wt.I32(at), wt.I32(at), wt.I32Load, wt.I32(1), wt.I32Add, wt.I32Store, wt.Call(m.Host("output_write"), at-1, 3))
	m.Data(at, strings.Repeat("a", 400_000))
	engine, err := NewEngine(Options{})
	testkit.Check(t, err)
	defer engine.Close()
	module, err := engine.Compile(t.Context(), m.Plugin(9), Wazero)
	testkit.Check(t, err)
	defer module.Close()
	for range 3 {
		in, err := module.Instantiate(Limits{Timeout: time.Minute, Memory: 1 << 20}, nil)
		testkit.Check(t, err)
		defer in.Close()
		for _, want := range []string{"\x00ba", "\x00ca"} {
			if result, err := in.Invoke(abi.Call, nil, nil); string(result.Output) != want {
				t.Fatalf("got %q, %v; want %q", result.Output, err, want)
			}
		}
	}
}
