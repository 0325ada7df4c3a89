package loadgen_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/internal/loadgen"
)

func TestQuantilesAreWithinOnePercent(t *testing.T) {
	var h loadgen.Histogram
	if got := h.Quantile(0.5); got != 0 {
		t.Errorf("the median of nothing is %s", got)
	}
	random, all := rand.New(rand.NewPCG(1, 1)), make([]time.Duration, 1024)
	for i := range all {
		all[i] = time.Duration(random.Int64() >> random.IntN(64))
		h.Add(all[i])
	}
	slices.Sort(all)
	for i, want := range all {
		if got := h.Quantile(float64(i+1) / 1024); got < want || got-want > want/100 {
			t.Fatalf("rank %d is %d, not %d", i+1, got, want)
		}
	}
	if h.Add(math.MaxInt64); h.Quantile(1) != math.MaxInt64 {
		t.Errorf("the longest is %d", h.Quantile(1))
	}
}

func TestEveryKindOfReplyIsCounted(t *testing.T) {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.RawQuery {
		case "key=a%26b0":
			fmt.Fprint(w, strings.Repeat("chunked", 10_000))
		case "key=a%26b1":
			w.Header().Set("Connection", "close")
		case "key=a%26b2":
			http.Error(w, `{"error":{"code":"overloaded","message":"busy"}}`, http.StatusTooManyRequests)
		case "key=a%26b3":
			http.Error(w, "no upstream", http.StatusBadGateway)
		case "":
			fmt.Fprint(w, `{"results":[{"output":"\"error\":"},{"error":{"code":"plugin_error","message":"no"}}]}`)
		default:
			panic(http.ErrAbortHandler)
		}
	}))
	defer server.Close()
	for batch, want := range map[int]string{
		0: "8 12 map[http_502:{4 no upstream\n} no_answer:{4 EOF} overloaded:{4 busy}]",
		2: "10 10 map[plugin_error:{10 no}]",
	} {
		report, err := loadgen.Run(t.Context(), loadgen.Plan{
			URLs: []string{server.URL}, TLS: server.Client().Transport.(*http.Transport).TLSClientConfig,
			Connections: 3, Calls: 20, Timeout: time.Minute,
			Batch: batch, Fill: loadgen.Calls{Pool: "p", Method: "m", KeyPrefix: "a&b", Keys: 5}.Fill(batch),
		})
		if got := fmt.Sprint(report.Succeeded, report.Failed, report.Failures); got != want || err != nil {
			t.Errorf("with batches of %d: got %q, %v; want %q", batch, got, err, want)
		}
	}
}
