package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func TestDeletingGetsANodeOffALowDisk(t *testing.T) {
	volume := mountVolume(t, "400m")
	const line = "exec NODE --min-free-disk 200MiB"
	s := startService(t, filepath.Join(volume, "data"), line)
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

	for i := 0; err == nil; i++ {
		var pairs []string
		for j := range 50 {
			pairs = append(pairs, fmt.Sprintf("%06d-%d=%010000d", i, j, j))
		}
		_, err = s.call("bulk", "put", strings.Join(pairs, ","))
	}
	if client.CodeOf(err) != client.DiskFull {
		t.Fatalf("filling the disk ended with %v", err)
	}
	// Another program takes more than a compaction could find without a deletion.
	filler, err := os.Create(filepath.Join(volume, "filler"))
	testkit.Check(t, err)
	testkit.Check(t, unix.Fallocate(int(filler.Fd()), 0, 0, 80<<20))
	testkit.Check(t, filler.Close())
	s.Crash()
	s = startService(t, s.data, line)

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
