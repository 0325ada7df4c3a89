package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func TestDeletingGetsANodeOffALowDisk(t *testing.T) {
	// The floor leaves room for a copy of the store, which one of Badger's own compactions can need.
	const volumeSize, valueSize = 700 << 20, 10_000
	volume := mountVolume(t, fmt.Sprint(volumeSize))
	s := startService(t, filepath.Join(volume, "data"), "exec NODE --min-free-disk 500MiB")
	ctx := t.Context()
	s.deployProbe("kept", client.PoolSpec{Containers: 1})
	_, err := s.PutPool(ctx, "bulk", client.PoolSpec{Module: "kept", Containers: 1})
	testkit.Check(t, err)
	_, err = s.PutModule(ctx, "unused", wasmtest.Echo())
	testkit.Check(t, err)
	job := client.JobSpec{Cron: "0 0 1 1 *"}
	job.Pool, job.Method = "kept", "m"
	_, err = s.PutJob(ctx, "yearly", job)
	testkit.Check(t, err)
	testkit.Check(t, s.write("token"))
	_, err = s.call("kept", "put", "a=1,b=2,c=3")
	testkit.Check(t, err)

	stored := 0
	for i := 0; err == nil; i++ {
		var pairs []string
		for j := range 50 {
			pairs = append(pairs, fmt.Sprintf("%06d-%d=%0*d", i, j, valueSize, j))
		}
		_, err = s.call("bulk", "put", strings.Join(pairs, ","))
		if err == nil {
			stored += len(pairs) * valueSize
		}
	}
	if client.CodeOf(err) != client.DiskFull {
		t.Fatalf("filling the disk ended with %v", err)
	}
	s.Crash()

	// The node may have refused the write while half of its files were garbage, which it removes by itself. The new
	// floor counts only the values, which it must keep. So nothing but their deletion can bring the disk above it.
	floor := volumeSize - stored
	s = startService(t, s.data, fmt.Sprint("exec NODE --min-free-disk ", floor))

	testkit.Check(t, s.DeleteJob(ctx, "yearly"))
	testkit.Check(t, s.DeleteModule(ctx, "unused"))
	testkit.Check(t, s.RevokeToken(ctx, "token"))
	_, err = s.call("kept", "put", "a")
	testkit.Check(t, err)
	if _, err := s.call("kept", "put", "d=4"); client.CodeOf(err) != client.DiskFull {
		t.Fatalf("a write gave %v", err)
	}

	testkit.Check(t, s.DeletePool(ctx, "bulk"))
	testkit.Eventually(t, "writes go through again", func() bool {
		_, err := s.call("kept", "put", "d=4")
		return err == nil || s.ended()
	})
	if got, err := s.call("kept", "scan", ""); !strings.HasPrefix(got, "b=2,c=3,d=4,") {
		t.Errorf("the other pool has %q, %v\n%s", got, err, s.Output())
	}
}
