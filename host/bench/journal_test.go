package bench

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// BenchmarkJournal gives a new node 100,000 events, and another a million, in batches of
// 5,000 from one client. Ingest is the time until all are durable, with the workers running
// beside it. Settling is the time from the start until all are indexed and rolled up too.
func BenchmarkJournal(b *testing.B) {
	run := func(count int) (ingest, settle float64) {
		n, random := startCounter(b, 1)[0], testkit.Random(b)
		defer n.Crash()
		words, at := rand.NewZipf(random, 1.1, 1, 50_000), time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC)
		batches := make([][]client.Event, count/5000)
		for i := range count {
			var text strings.Builder
			for range 16 {
				fmt.Fprintf(&text, "word%d ", words.Uint64())
			}
			at = at.Add(5*time.Second + time.Duration(random.IntN(500)/499)*time.Hour)
			batches[i/5000] = append(batches[i/5000], client.Event{ID: fmt.Sprintf("%016x", random.Uint64()), SessionID: "s", Time: at, Role: "user", Text: text.String()})
		}
		began := time.Now()
		for _, batch := range batches {
			_, err := n.client.Ingest(b.Context(), batch)
			testkit.Check(b, err)
		}
		ingest = time.Since(began).Seconds()
		for left := 1; left > 0; time.Sleep(200 * time.Millisecond) {
			stats, err := n.client.Stats(b.Context())
			testkit.Check(b, err)
			left = stats.Journal.Unindexed + stats.Journal.Unsummarized
		}
		testkit.Check(b, n.client.RollUp(b.Context()))
		settle = time.Since(began).Seconds()
		if year, err := n.client.TOCNode(b.Context(), "toc:year:2024", 0); year.Events != count {
			b.Fatalf("the year has %d events (%v)", year.Events, err)
		}
		return ingest / float64(count), settle / float64(count)
	}
	smallIngest, smallSettle := run(100_000)
	ingest, settle := run(1_000_000)
	reportMedians(b, map[string][]float64{
		"ingested/s": {1 / ingest}, "settled/s": {1 / settle}, "ingest-growth": {ingest / smallIngest}, "settle-growth": {settle / smallSettle},
	})
}
