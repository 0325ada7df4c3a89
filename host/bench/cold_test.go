package bench

import (
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// BenchmarkColdStart times a read over HTTP from a container whose instance was evicted,
// as were all others of its pool, and then the next read.
func BenchmarkColdStart(b *testing.B) {
	n, samples := startNodes(b, 1, "--idle-timeout", "20ms")[0], map[string][]float64{}
	for language, wasm := range map[string][]byte{"go": testkit.Plugin(b, "examples/counter"), "rust": testkit.RustPlugin(b, "examples/counter-rust")} {
		_, err := n.client.PutModule(b.Context(), language, wasm)
		testkit.Check(b, err)
		_, err = n.client.PutPool(b.Context(), language, client.PoolSpec{Module: language})
		testkit.Check(b, err)
		once, err := client.New(client.Options{URL: n.url, Token: token, RetryFor: -1}) // which stores no reply
		testkit.Check(b, err)
		for range 101 {
			testkit.Eventually(b, "it is evicted", func() bool { status, _ := once.Status(b.Context()); return status.Instances == 0 })
			for _, unit := range []string{language + "-cold-ms", language + "-warm-ms"} {
				began := time.Now()
				_, err := once.Call(b.Context(), client.Call{Pool: language, Method: "get"})
				testkit.Check(b, err)
				samples[unit] = append(samples[unit], time.Since(began).Seconds()*1e3)
			}
		}
	}
	reportMedians(b, samples)
}
