package bench

import (
	"net/http"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// raftLogPrefix starts the store's keys for the entries of all Raft logs.
const raftLogPrefix = "l\x00\x00"

// BenchmarkManyKeys writes 10 million keys into 10,000 containers of one node, kills it at the last
// reply, and reads them all back. The restart is timed until a container has answered.
func BenchmarkManyKeys(b *testing.B) {
	n := newSite(b, testkit.NewNetwork(b), 1)
	n.launch(b)
	n.URL()
	report := watchMemory(b, n.Process)
	data := &shelf{name: "shelf", containers: 10_000 / *shrink, valueSize: 32}
	data.deploy(b, n.client)
	began := time.Now()
	data.add(b, n.client, 1000)
	b.ReportMetric(float64(data.containers*data.keys)/time.Since(began).Seconds(), "keys/s")
	history := appliedEntries(b, n)
	n.Crash()
	report("write")

	entries, size := n.stored(b, raftLogPrefix)
	if entries == 0 || entries >= history {
		b.Errorf("the store has %d of the log's %d entries", entries, history)
	}
	began = time.Now()
	n.launch(b)
	report = watchMemory(b, n.Process)
	n.URL()
	_, err := data.call(b, n.client, 0, make([]byte, shelfKeySize))
	testkit.Check(b, err)
	b.ReportMetric(time.Since(began).Seconds(), "restart-s")
	report("restart")

	report = watchMemory(b, n.Process)
	data.verify(b, n.client)
	report("read")
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(history), "log-entries")
	b.ReportMetric(float64(entries), "replayed-entries")
	b.ReportMetric(float64(size)/1e6, "replayed-MB")
}

// appliedEntries sums the lengths of the whole histories of a node's groups.
func appliedEntries(b *testing.B, n *site) (sum int) {
	status, page := testkit.Ask(b, "GET "+n.URL()+"/metrics", "", "Authorization", "Bearer "+token)
	if status != http.StatusOK {
		b.Fatal(page)
	}
	for _, match := range regexp.MustCompile(`raft_applied_index\{.*\} (\S+)`).FindAllStringSubmatch(page, -1) {
		index, err := strconv.ParseFloat(match[1], 64)
		testkit.Check(b, err)
		sum += int(index)
	}
	return sum
}
