package bench

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// shelfClients is the number of calls that a shelf has under way.
const shelfClients = 8

// site is a node's folder and addresses, which outlast its processes.
type site struct {
	*testkit.Process
	client          *client.Client
	data, api, peer string
	flags           []string
}

func newSite(b *testing.B, network *testkit.Network, id int, flags ...string) *site {
	s := &site{data: filepath.Join(b.TempDir(), "data"), flags: flags}
	s.api, s.peer, _ = network.Add(id)
	var err error
	s.client, err = client.New(client.Options{URL: s.api, Token: token, RetryFor: -1, HTTPClient: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: shelfClients}}})
	testkit.Check(b, err)
	return s
}

func (s *site) launch(b *testing.B) {
	args := []string{"serve", "--data", s.data, "--listen", s.api, "--peer-listen", s.peer, "--token", token, "--cluster-secret", token}
	s.Process = testkit.Start(b, testkit.Command(filepath.Dir(s.data), testkit.Binary, append(args, s.flags...)...))
}

// stored counts the items under a prefix of a stopped node's store, and their bytes. It
// reads a copy, since opening a store does the work that its next start would.
func (s *site) stored(b *testing.B, prefix string) (items, size int) {
	dir := filepath.Join(b.TempDir(), "store")
	defer os.RemoveAll(dir)
	testkit.Check(b, testkit.Command(s.data, "cp", "-R", "store", dir).Run())
	db, err := store.OpenBadger(store.BadgerOptions{Dir: dir})
	testkit.Check(b, err)
	testkit.Check(b, cmp.Or(db.Scan(prefix, store.PrefixEnd(prefix), func(item store.Item) bool {
		items, size = items+1, size+len(item.Key)+len(item.Value)
		return true
	}), db.Close()))
	return items, size
}

// watchMemory follows a process from now on, until it ends or report is called. That gives the peak
// of its resident set, as the kernel keeps it, and the sampled peak of the part that is not mapped files.
func watchMemory(b *testing.B, p *testkit.Process) (report func(name string)) {
	const resetPeak = "5"
	testkit.Check(b, os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", p.Pid), []byte(resetPeak), 0))
	peaks := map[string]float64{}
	sample := func() {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid)) // one that has ended has no figures
		for line := range strings.Lines(string(status)) {
			if fields := strings.Fields(line); len(fields) == 3 && fields[2] == "kB" {
				kiB, _ := strconv.ParseFloat(fields[1], 64)
				peaks[fields[0]] = max(peaks[fields[0]], kiB*1024/1e6)
			}
		}
	}
	ctx, stop := context.WithCancel(b.Context())
	var watching sync.WaitGroup
	watching.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
			sample()
		}
	})
	return func(name string) {
		stop()
		watching.Wait()
		if sample(); peaks["VmHWM:"] == 0 {
			b.Fatalf("the memory of %s was never seen", name)
		}
		b.ReportMetric(peaks["VmHWM:"], name+"-MB")
		b.ReportMetric(peaks["RssAnon:"], name+"-anon-MB")
	}
}
