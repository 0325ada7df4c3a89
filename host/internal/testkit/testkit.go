// Package testkit has what the tests of several packages share.
package testkit

import (
	"cmp"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// Root gives the top folder of the repository, in which each test starts somewhere.
func Root() string { return root }

var root = func() string {
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	return dir
}()

var (
	buildMu sync.Mutex
	built   = map[string][]byte{}
)

// Build compiles a package, named from the top folder, for wasip1.
func Build(t testing.TB, pkg string, flags ...string) []byte {
	t.Helper()
	buildMu.Lock()
	defer buildMu.Unlock()
	key := pkg + " " + strings.Join(flags, " ")
	if built[key] == nil {
		out := filepath.Join(t.TempDir(), "plugin.wasm")
		cmd := exec.Command("go", append(append([]string{"build", "-o", out}, flags...), "./"+pkg)...)
		cmd.Dir, cmd.Env = Root(), append(os.Environ(), "GOOS=wasip1", "GOARCH=wasm", "CGO_ENABLED=0")
		if text, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("building %s: %v\n%s", pkg, err, text)
		}
		wasm, err := os.ReadFile(out)
		Check(t, err)
		built[key] = wasm
	}
	return built[key]
}

// Plugin builds a package as a plugin.
func Plugin(t testing.TB, pkg string) []byte { return Build(t, pkg, "-buildmode=c-shared") }

// Probe builds the plugin whose methods try out, and abuse, all of the host.
func Probe(t testing.TB) []byte { return Plugin(t, "host/internal/testkit/testdata/probe") }

// Variant gives the same code under another digest.
func Variant(wasm []byte, name string) []byte {
	return append(wasm[:len(wasm):len(wasm)], wasmtest.Section(0, wasmtest.Sized([]byte(name)))...)
}

// Random gives a seeded source. MESHHOST_TEST_SEED picks another seed.
func Random(t testing.TB) *rand.Rand {
	seed, _ := strconv.ParseUint(os.Getenv("MESHHOST_TEST_SEED"), 10, 64)
	t.Logf("MESHHOST_TEST_SEED=%d", seed)
	return rand.New(rand.NewPCG(seed, 1))
}

// Check ends the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits for a condition, for longer than any healthy run needs.
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// ExtismFile gives the path of a file of Extism's library, in the module cache.
func ExtismFile(t testing.TB, name string) string {
	cmd := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/extism/go-sdk")
	cmd.Dir = Root()
	dir, err := cmd.Output()
	Check(t, err)
	return filepath.Join(strings.TrimSpace(string(dir)), name)
}

// Metric gives the value of a series, with its labels, that a handler serves; 0 if it has none.
func Metric(t testing.TB, metrics http.Handler, series string) float64 {
	page := httptest.NewRecorder()
	metrics.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	_, rest, _ := strings.Cut(page.Body.String(), "\n"+series+" ")
	line, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(cmp.Or(line, "0"), 64)
	Check(t, err)
	return value
}
