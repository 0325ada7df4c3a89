package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// BenchmarkBackup gives the peak memory of each process in a backup and a restore, at two sizes
// of state. Half of that is in small values, and half in those that go to the value log.
func BenchmarkBackup(b *testing.B) {
	for _, mib := range []int{200 / *shrink, 2000 / *shrink} {
		b.Run(fmt.Sprint(mib, "MiB"), func(b *testing.B) { backUpAndRestore(b, mib<<20) })
	}
}

func backUpAndRestore(b *testing.B, size int) {
	network, file := testkit.NewNetwork(b), filepath.Join(b.TempDir(), "backup")
	source, restored := newSite(b, network, 1), newSite(b, network, 2)
	shelves := []*shelf{{name: "small", containers: 16, valueSize: 4 << 10}, {name: "large", containers: 16, valueSize: 256 << 10}}
	source.launch(b)
	source.URL()
	for _, s := range shelves {
		s.deploy(b, source.client)
		s.add(b, source.client, size/len(shelves)/s.containers/s.valueSize)
	}
	// A new process has none of the memory that the writing left.
	source.Crash()
	source.launch(b)
	source.URL()

	cli := func(name string, args ...string) {
		began := time.Now()
		p := testkit.Start(b, testkit.Command(filepath.Dir(file), testkit.Binary, append([]string{name, file}, args...)...))
		report := watchMemory(b, p)
		if err := p.Exit(); err != nil {
			b.Fatalf("%v: %s", err, p.Output())
		}
		report(name + "-cli")
		b.ReportMetric(time.Since(began).Seconds(), name+"-s")
	}
	report := watchMemory(b, source.Process)
	cli("backup", "--url", source.URL(), "--token", token)
	report("backup-node")
	source.Crash()
	testkit.Check(b, os.RemoveAll(source.data))

	cli("restore", "--data", restored.data)
	began := time.Now()
	restored.launch(b)
	report = watchMemory(b, restored.Process)
	restored.URL()
	report("start-node")
	b.ReportMetric(time.Since(began).Seconds(), "start-s")
	for _, s := range shelves {
		s.verify(b, restored.client)
	}
	info, err := os.Stat(file)
	testkit.Check(b, err)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(info.Size())/1e6, "file-MB")
}
