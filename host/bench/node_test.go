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
	client   *client.Client
	dir, url string
}

func (n *counterNode) connect(b *testing.B, url string) {
	c, err := client.New(client.Options{URL: url, Token: token, HTTPClient: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: connections}}})
	testkit.Check(b, err)
	n.client, n.url = c, url
}

func startBareEcho(b *testing.B) counterNode {
	cmd := testkit.Command(b.TempDir(), os.Args[0])
	cmd.Env = append(cmd.Env, "BENCH_BARE_ECHO=1")
	p := testkit.Start(b, cmd)
	return counterNode{Process: p, url: p.URL()}
}

// startNodes runs a cluster of the real binary, durable and with its defaults.
func startNodes(b *testing.B, size int, flags ...string) (nodes []counterNode) {
	args := append([]string{"serve", "--token", token, "--cluster-secret", token}, flags...)
	for range size {
		n := counterNode{dir: b.TempDir()}
		n.Process = testkit.Start(b, testkit.Command(n.dir, testkit.Binary, args...))
		n.connect(b, n.URL())
		nodes, args = append(nodes, n), append(args, "--join", n.Await(`peers=(\S+)\n`))
	}
	return nodes
}

func startCounter(b *testing.B, size int, flags ...string) []counterNode {
	nodes := startNodes(b, size, flags...)
	_, err := nodes[0].client.PutModule(b.Context(), "counter", testkit.Plugin(b, "examples/counter"))
	testkit.Check(b, err)
	_, err = nodes[0].client.PutPool(b.Context(), "counter", client.PoolSpec{Module: "counter"})
	testkit.Check(b, err)
	return nodes
}

func medianOf(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func reportMedians(b *testing.B, samples map[string][]float64) {
	b.ReportMetric(0, "ns/op")
	for unit, values := range samples {
		b.ReportMetric(medianOf(values), unit)
	}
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
		adds.run(b, 25_000)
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
