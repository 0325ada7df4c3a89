// Handshakes are a third of the work, and this makes them cheaper.
//
//go:debug tlsmlkem=0

// Package sim runs whole clusters of real nodes in one process, on a simulated clock,
// network and disks, under every kind of fault at once. A seed fixes the faults; the
// order in which goroutines then run is Go's, so a rare failure may take a few runs to repeat.
package sim

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"golang.org/x/sync/errgroup"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	seeds     = flag.Uint64("seeds", 6, "how many to run")
	hang      = flag.Duration("hang", 5*time.Minute, "the real time after which a seed counts as hung")
)

var logLevel slog.Level

func init() { flag.TextVar(&logLevel, "log-level", slog.LevelInfo, "that of the nodes' log") }

const (
	containers   = 3
	stormTime    = 30 * time.Second
	recoveryTime = 3 * time.Minute
)

// totals counts faults and checked work, over all seeds.
var totals = struct {
	sync.Mutex
	of map[string]int
}{of: map[string]int{}}

func (*world) add(what string, n int) {
	totals.Lock()
	defer totals.Unlock()
	totals.of[what] += n
}

func (w *world) count(what string) { w.add(what, 1) }

func TestFaults(t *testing.T) {
	t.Cleanup(func() {
		for _, what := range slices.Sorted(maps.Keys(totals.of)) {
			t.Logf("%9d %s", totals.of[what], what)
		}
	})
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // the heap is small, and collecting it is a tenth of the work
	if testing.Short() {
		*seeds = min(*seeds, 2)
	}
	// Parallel subtests would all be started at once, and so not heed -failfast.
	var running errgroup.Group
	running.SetLimit(runtime.GOMAXPROCS(0))
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		running.Go(func() error {
			t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { runSeed(t, seed) })
			return nil
		})
	}
	_ = running.Wait()
}

func runSeed(t *testing.T, seed uint64) {
	log, err := os.Create(filepath.Join(t.ArtifactDir(), "log"))
	testkit.Check(t, err)
	defer func() {
		if _ = log.Close(); t.Failed() {
			t.Logf("to repeat it and keep the nodes' log: go test ./host/e2e/sim -run Faults -seed %d -seeds 1 -artifacts", seed)
		} else {
			_ = os.Remove(log.Name())
		}
	}()
	defer watchForHang(t).Stop()
	synctest.Test(t, func(t *testing.T) { simulate(t, seed, log) })
}

// watchForHang ends the process, with every goroutine's stack, unless its timer is stopped in time. Simulated
// time stands still while a goroutine spins or waits for a mutex, so only the real clock can tell.
func watchForHang(t *testing.T) *time.Timer {
	return time.AfterFunc(*hang, func() {
		debug.SetTraceback("all")
		panic(t.Name() + " hangs")
	})
}

func simulate(t *testing.T, seed uint64, log *os.File) {
	alive, switchOff := context.WithCancel(context.Background())
	w := newWorld(alive, t, seed, log)
	l := &load{world: w, began: time.Now()}
	defer func() {
		l.stop.Store(true)
		switchOff()
		l.clients.Wait()
		w.machinesOn.Wait()
		time.Sleep(time.Hour) // what has not ended by then is a leak, which synctest reports
	}()
	s := &storm{world: w, dice: rand.New(rand.NewPCG(seed, 1)), lastHost: maxMachines, dataGroups: firstDataGroups}
	replicas := 3
	size, bootstraps := 3+s.dice.IntN(2), s.dice.IntN(2) == 0
	if s.dice.IntN(6) == 0 {
		replicas = 2
	}
	s.formCluster(size, replicas, bootstraps)
	w.putPool("tally")
	w.putPool("marker")
	checks := []func(){w.checkSettles, l.effects(), l.deliveries(), l.tasks(), l.stream(), l.remadePools(), l.tallies(s.restoreBackup)}
	checks = append(checks, l.journal())
	s.rage()
	l.stop.Store(true)
	l.clients.Wait()
	for _, check := range checks {
		check()
	}
}

// formCluster starts the first machines, in any order, and waits until each group has all of its replicas.
func (s *storm) formCluster(size, replicas int, bootstraps bool) {
	s.firstSize, s.replicas, s.bootstraps = size, replicas, bootstraps
	s.size = s.firstSize
	for _, index := range s.dice.Perm(s.size) {
		s.machines[index].switchOn()
		time.Sleep(time.Duration(s.dice.IntN(300)) * time.Millisecond)
	}
	s.checkSettles()
}

// putPool makes a pool of the module of the same name.
func (w *world) putPool(name string) {
	via := w.machines[0].direct
	_, err := via.PutModule(w.alive, name, modules[name])
	testkit.Check(w.t, err)
	_, err = via.PutPool(w.alive, name, client.PoolSpec{Module: name, Containers: containers, Allow: client.Allow{Send: []string{name}}})
	testkit.Check(w.t, err)
}

// checkSettles wants every node alive, every removal done, and every group whole.
func (w *world) checkSettles() {
	w.await("the cluster settles", func() error {
		w.restartStrandedJoiners()
		for _, m := range w.members() {
			cluster, clusterErr := m.direct.Cluster(w.alive)
			layout, err := m.direct.Layout(w.alive)
			if err = errors.Join(clusterErr, err); err != nil {
				return fmt.Errorf("machine %d: %w", m.index, err)
			}
			for _, d := range layout.Leaving {
				if !d.Removing { // the storm took the command that ends the drain
					_ = m.direct.Undrain(w.alive, d.Node)
				}
			}
			if len(cluster.Nodes) != len(w.members()) || !layout.Balanced || len(layout.Leaving) > 0 ||
				slices.ContainsFunc(cluster.Nodes, func(n client.Node) bool { return n.State != client.NodeAlive }) ||
				slices.ContainsFunc(layout.Groups, func(g client.Group) bool { return len(g.Voters) < w.replicas }) {
				return fmt.Errorf("machine %d sees %+v and %+v", m.index, cluster, layout)
			}
		}
		return nil
	})
}

// load is the clients of a world.
type load struct {
	*world
	began   time.Time
	stop    atomic.Bool
	clients sync.WaitGroup
	mu      sync.Mutex // guards what they note
}

func (l *load) every(period time.Duration, step func()) {
	l.clients.Go(func() {
		for !l.stop.Load() {
			step()
			time.Sleep(l.between(period/2, 3*period/2))
		}
	})
}

// fail reports an error that retries should have overcome.
func (l *load) fail(what string, err error) {
	if err != nil && l.alive.Err() == nil {
		l.t.Errorf("no progress: at %s %s failed in spite of retries: %v", time.Since(l.began), what, err)
	}
}

func nothingHappened(err error) bool {
	dial, _ := errors.AsType[*net.OpError](err)
	return dial == errRefused || client.CodeOf(err) == client.Unavailable || client.CodeOf(err) == client.Overloaded
}
