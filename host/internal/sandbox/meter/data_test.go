package meter_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/tetratelabs/wazero"

	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
	"github.com/meshhost/meshhost/host/internal/testkit"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
)

func TestJoinedSegmentsFillMemoryAlike(t *testing.T) {
	random, runtime := testkit.Random(t), wazero.NewRuntimeWithConfig(t.Context(), wazero.NewRuntimeConfigInterpreter())
	defer func() { _ = runtime.Close(t.Context()) }()
	_, err := runtime.NewHostModuleBuilder(meter.RefillModule).NewFunctionBuilder().WithFunc(func() int32 { return 0 }).Export(meter.RefillName).Instantiate(t.Context())
	testkit.Check(t, err)
	memoryOf := func(wasm []byte) []byte {
		instance, err := runtime.Instantiate(t.Context(), wasm)
		if err != nil { // a segment lies outside
			return nil
		}
		data, _ := instance.Memory().Read(0, 1<<16)
		return data
	}
	joined := 0
	for round := range 300 {
		var m wt.Module
		m.Memory(1)
		for at, left := int32(0), random.IntN(40); left > 0; left-- {
			at += []int32{0, 1, 30, 5000, -3, -200}[random.IntN(4+round%3)]
			data := strings.Repeat(string(rune('a'+left)), random.IntN(9))
			m.Data(at, data)
			at += int32(len(data))
		}
		rewritten, err := meter.Rewrite(m.Bytes(), nil)
		testkit.Check(t, err)
		if !bytes.Equal(memoryOf(m.Bytes()), memoryOf(rewritten.Wasm)) {
			t.Fatalf("round %d differs", round)
		}
		if bytes.Contains(rewritten.Wasm, make([]byte, 30)) {
			joined++
		}
	}
	if joined < 50 {
		t.Errorf("only %d modules had segments joined", joined)
	}
}
