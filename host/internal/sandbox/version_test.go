package sandbox

import (
	"testing"

	"github.com/meshhost/meshhost/abi"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestAStatusNeedsTheVersionThatHasIt(t *testing.T) {
	for _, c := range []struct {
		minors []int
		last   abi.Status
	}{
		{[]int{0}, abi.StatusMore},
		{[]int{1}, abi.StatusRetryAfter},
		{[]int{1, 0}, abi.StatusRetryAfter},
	} {
		for status := range abi.StatusRetryAfter + 2 {
			var m wt.Module
			m.Memory(1)
			m.Callback(abi.Call, wt.I32(int32(status)))
			for _, minor := range c.minors {
				m.Version(abi.Version{Major: 1, Minor: minor})
			}
			result, err := launch(t, m.Bytes(), patient, nil).Invoke(abi.Call, nil, &fakeEnv{})
			if status > c.last {
				wantError(t, err, wire.PluginTrap, "unknown status")
			} else if err != nil || result.Status != status {
				t.Errorf("with minor versions %v, status %d came as %d, %v", c.minors, status, result.Status, err)
			}
		}
	}
}
