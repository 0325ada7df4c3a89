package bench

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"testing"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

const token = "a-token-of-about-the-usual-length-for-a-generated-one"

func TestMain(m *testing.M) {
	if os.Getenv("BENCH_BARE_ECHO") != "" {
		panic(serveBareEcho())
	}
	for spin := os.Getenv("BENCH_SPIN") != ""; spin; {
		runtime.KeepAlive(spin)
	}
	os.Exit(testkit.Main(m))
}

// serveBareEcho is the ceiling: the same route, with a handler that does nothing.
func serveBareEcho() error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	e := echo.New()
	e.POST("/v1/pools/:name/call/:method", func(c echo.Context) error { return c.NoContent(http.StatusOK) })
	fmt.Printf("msg=running url=http://%s\n", listener.Addr())
	return http.Serve(listener, e)
}

type counterNode struct {
	*testkit.Process
	client *client.Client
	dir    string
}

func startBareEcho(b *testing.B) counterNode {
	cmd := testkit.Command(b.TempDir(), os.Args[0])
	cmd.Env = append(cmd.Env, "BENCH_BARE_ECHO=1")
	return counterNode{Process: testkit.Start(b, cmd)}
}

// startCounter runs a cluster of the real binary, durable and with its defaults.
func startCounter(b *testing.B, size int, flags ...string) (nodes []counterNode) {
	args := append([]string{"serve", "--token", token, "--cluster-secret", token}, flags...)
	for range size {
		n := counterNode{dir: b.TempDir()}
		n.Process = testkit.Start(b, testkit.Command(n.dir, testkit.Binary, args...))
		var err error
		n.client, err = client.New(client.Options{URL: n.URL(), Token: token, HTTPClient: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: connections}}})
		testkit.Check(b, err)
		nodes, args = append(nodes, n), append(args, "--join", n.Await(`peers=(\S+)\n`))
	}
	_, err := nodes[0].client.PutModule(b.Context(), "counter", testkit.Plugin(b, "examples/counter"))
	testkit.Check(b, err)
	_, err = nodes[0].client.PutPool(b.Context(), "counter", client.PoolSpec{Module: "counter"})
	testkit.Check(b, err)
	return nodes
}

// verify fails a run whose counts are not exactly what was acknowledged.
func (n counterNode) verify(b *testing.B, adds *load) {
	for i, want := range adds.answered {
		reply, err := n.client.Call(b.Context(), client.Call{Pool: "counter", Method: "get", Key: adds.key(i)})
		if string(reply.Body) != strconv.Itoa(want) {
			b.Fatalf("%s holds %s after %d adds (%v)", adds.key(i), reply.Body, want, err)
		}
	}
}

func medianOf(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func reportMedians(b *testing.B, samples map[string][]float64) {
	b.ReportMetric(0, "ns/op")
	for unit, values := range samples {
		b.ReportMetric(medianOf(values), unit)
	}
}

// BenchmarkCalls gives each kind of call as a share of bare Echo's rate: the
// median over rounds in which they take turns.
func BenchmarkCalls(b *testing.B) {
	bare, n := newLoad([]counterNode{startBareEcho(b)}, "add", 64), startCounter(b, 1)
	names := []string{"add", "get", "hot"}
	loads := []*load{newLoad(n, "add", 64), newLoad(n, "get", 64), newLoad(n, "add", 1)}
	loads[0].run(b, 10_000)
	samples := map[string][]float64{}
	for range 5 {
		ceiling := bare.run(b, 80_000)
		samples["echo/s"] = append(samples["echo/s"], ceiling)
		for i, name := range names {
			rate := loads[i].run(b, 40_000)
			samples[name+"/s"] = append(samples[name+"/s"], rate)
			samples[name+"-%echo"] = append(samples[name+"-%echo"], 100*rate/ceiling)
		}
	}
	n[0].verify(b, loads[0])
	n[0].verify(b, loads[2])
	reportMedians(b, samples)
}

// BenchmarkFootprint follows memory and disk over a million durable adds, and
// compares the peak of the second half with that of the first.
func BenchmarkFootprint(b *testing.B) {
	nodes := startCounter(b, 1)
	n := nodes[0]
	measure := func() (resident, diskMB float64) {
		// du leaves out the holes in Badger's files. It fails if one vanishes under it, and still sums.
		usage, _ := testkit.Command(n.dir, "du", "-sk", filepath.Join(n.dir, "meshhost-data")).Output()
		disk, err := strconv.ParseFloat(string(regexp.MustCompile(`^\d+`).Find(usage)), 64)
		testkit.Check(b, err)
		return residentMB(b, n.Pid), disk * 1024 / 1e6
	}
	adds := newLoad(nodes, "add", 64)
	adds.run(b, connections) // starts the instances
	idle, _ := measure()
	var peakResident, peakDisk [2]float64
	for step := range 40 {
		adds.run(b, 25_024)
		resident, disk := measure()
		peakResident[step/20], peakDisk[step/20] = max(peakResident[step/20], resident), max(peakDisk[step/20], disk)
	}
	n.verify(b, adds)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(idle, "idle-MB")
	b.ReportMetric(peakResident[1], "loaded-MB")
	b.ReportMetric(peakDisk[1], "disk-MB")
	b.ReportMetric(peakResident[1]/peakResident[0], "memory-growth")
	b.ReportMetric(peakDisk[1]/peakDisk[0], "disk-growth")
}
