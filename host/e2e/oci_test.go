//go:build unix

package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-containerregistry/pkg/registry"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

const (
	wasmConfigType = "application/vnd.wasm.config.v0+json"
	manifestType   = "application/vnd.oci.image.manifest.v1+json"
)

// ociRegistry is a registry behind basic auth, which the commands of the test are logged in to.
type ociRegistry struct {
	*httptest.Server
	t                  *testing.T
	store              http.Handler
	host, dockerConfig string
	// swap holds a text and what replaces it in replies.
	swap atomic.Pointer[[2]string]
}

func startOCIRegistry(t *testing.T, start func(http.Handler) *httptest.Server) *ociRegistry {
	r := &ociRegistry{t: t, store: registry.New(registry.Logger(log.New(io.Discard, "", 0))), dockerConfig: filepath.Join(t.TempDir(), "config.json")}
	r.Server = start(r)
	t.Cleanup(r.Close)
	r.host = r.Listener.Addr().String()
	t.Setenv("DOCKER_CONFIG", filepath.Dir(r.dockerConfig))
	r.login("sesame")
	return r
}

func (r *ociRegistry) login(password string) {
	write(r.t, r.dockerConfig, fmt.Sprintf(`{"auths": {%q: {"auth": %q}}}`, r.host, base64.StdEncoding.EncodeToString([]byte("ann:"+password))))
}

func (r *ociRegistry) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	if user, password, _ := request.BasicAuth(); user != "ann" || password != "sesame" {
		w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	if swap := r.swap.Load(); swap != nil {
		w = swappingWriter{w, strings.NewReplacer(swap[:]...)}
	}
	r.store.ServeHTTP(w, request)
}

type swappingWriter struct {
	http.ResponseWriter
	swap *strings.Replacer
}

func (w swappingWriter) Write(data []byte) (int, error) {
	return w.ResponseWriter.Write([]byte(w.swap.Replace(string(data))))
}

// ask reaches the repository team/echo directly.
func (r *ociRegistry) ask(method, path, mediaType string, body []byte) []byte {
	r.t.Helper()
	request, reply := httptest.NewRequest(method, "/v2/team/echo/"+path, bytes.NewReader(body)), httptest.NewRecorder()
	request.Header.Set("Content-Type", mediaType)
	if r.store.ServeHTTP(reply, request); reply.Code >= 300 {
		r.t.Fatalf("%s %s: %d %s", method, path, reply.Code, reply.Body)
	}
	return reply.Body.Bytes()
}

type descriptor struct {
	MediaType string `json:"mediaType"`
	Digest    string `json:"digest"`
	Size      int    `json:"size"`
}

type ociManifest struct {
	SchemaVersion int          `json:"schemaVersion"`
	MediaType     string       `json:"mediaType"`
	Config        descriptor   `json:"config"`
	Layers        []descriptor `json:"layers"`
}

func digestOf(data []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(data)) }

func (r *ociRegistry) putBlob(mediaType string, data []byte) descriptor {
	r.ask("POST", "blobs/uploads/?digest="+digestOf(data), mediaType, data)
	return descriptor{mediaType, digestOf(data), len(data)}
}

func (r *ociRegistry) putManifest(tag string, config descriptor, layers ...descriptor) {
	text, err := json.Marshal(ociManifest{2, manifestType, config, layers})
	testkit.Check(r.t, err)
	r.ask("PUT", "manifests/"+tag, manifestType, text)
}

func withEcho(t *testing.T) (dir string) {
	dir = t.TempDir()
	write(t, filepath.Join(dir, "echo.wasm"), string(wasmtest.Echo()))
	return dir
}

func TestPushAndLoad(t *testing.T) {
	r, dir := startOCIRegistry(t, httptest.NewServer), withEcho(t)
	repo, digest := "oci://"+r.host+"/team/echo", digestOf(wasmtest.Echo())
	pinned := strings.TrimSpace(shell(t, dir, "meshhost module push echo.wasm "+repo+":v1.json"))

	var manifest ociManifest
	var config struct {
		Created          time.Time
		Architecture, OS string
		LayerDigests     []string
	}
	text := r.ask("GET", "manifests/v1.json", "", nil)
	testkit.Check(t, json.Unmarshal(text, &manifest))
	testkit.Check(t, json.Unmarshal(r.ask("GET", "blobs/"+manifest.Config.Digest, "", nil), &config))
	got := fmt.Sprintln(pinned, manifest.SchemaVersion, manifest.MediaType, manifest.Config.MediaType, manifest.Layers, config.Architecture, config.OS, config.LayerDigests)
	want := fmt.Sprintln(repo+"@"+digestOf(text), 2, manifestType, wasmConfigType, []descriptor{{"application/wasm", digest, len(wasmtest.Echo())}}, "wasm", "wasip1", []string{digest})
	if got != want || config.Created.IsZero() {
		t.Errorf("pushed, at %v,\n%swant\n%s", config.Created, got, want)
	}

	meshhost(t, dir, "serve").URL()
	write(t, filepath.Join(dir, "deep", "all.yaml"), "modules: [{name: applied, file: '"+pinned+"'}]\npools: [{name: p, module: applied}]")
	runSession(t, dir, `$ meshhost module load `+repo+`:v1.json
echo 1 `+digest+`
$ meshhost module load other `+pinned+`
other 1 `+digest+`
$ meshhost apply -f deep/all.yaml
$ meshhost call p any hello
hello`)
}

func TestPullsRefuse(t *testing.T) {
	r, dir := startOCIRegistry(t, httptest.NewServer), withEcho(t)
	repo := "oci://" + r.host + "/team/echo"
	config, layer := r.putBlob(wasmConfigType, []byte(`{"os":"wasip1"}`)), r.putBlob("application/wasm", wasmtest.Echo())
	absent := digestOf(nil) // so a download would fail in another way
	r.putManifest("good", config, layer)
	r.putManifest("image", r.putBlob("application/vnd.oci.image.config.v1+json", []byte("{}")), r.putBlob("application/vnd.oci.image.layer.v1.tar", []byte("tar")))
	r.ask("PUT", "manifests/index", "application/vnd.oci.image.index.v1+json", []byte(`{"schemaVersion":2,"manifests":[]}`))
	r.putManifest("declared", r.putBlob(wasmConfigType, []byte(`{"os":"wasip2","component":{}}`)), descriptor{layer.MediaType, absent, 1})
	r.putManifest("undeclared", config, r.putBlob(layer.MediaType, wasmtest.Component()))
	r.putManifest("text", config, r.putBlob(layer.MediaType, []byte("hello")))
	r.putManifest("two", config, layer, layer)
	r.putManifest("huge", config, descriptor{layer.MediaType, absent, abi.MaxModuleSize + 1})
	r.putManifest("path", config, descriptor{layer.MediaType, "../other", 1})
	meshhost(t, dir, "serve").URL()
	for reference, want := range map[string]string{
		":image": "not a Wasm artifact: its config", ":index": "not a Wasm artifact, but", ":declared": "it is a component", ":undeclared": "it is a component",
		":text": "not WebAssembly", ":two": "2 layers", ":huge": "the limit is 64MiB", ":path": `has the digest "../other"`,
		":missing": "does not have it", "": "no tag or digest", "/UPPER:v1": "invalid repository",
	} {
		ends(t, dir, false, want, "module", "load", repo+reference)
	}
	pinned := repo + "@" + digestOf(r.ask("GET", "manifests/good", "", nil))
	r.swap.Store(&[2]string{"memory", "MEMORY"})
	ends(t, dir, false, "does not match its digest", "module", "load", repo+":good")
	r.swap.Store(&[2]string{layer.Digest, absent})
	ends(t, dir, false, "mismatched digest", "module", "load", pinned)
	r.swap.Store(nil)
	ends(t, dir, true, "echo  1", "module", "load", pinned)

	write(t, filepath.Join(dir, "component.wasm"), string(wasmtest.Component()))
	ends(t, dir, false, "it is a component", "module", "push", "component.wasm", repo+":v2")
	ends(t, dir, false, "needs a tag", "module", "push", "echo.wasm", pinned)
	ends(t, dir, false, "does not start with oci://", "module", "push", "echo.wasm", r.host+"/team/echo:v2")
}

func TestRegistryCredentials(t *testing.T) {
	r, dir := startOCIRegistry(t, httptest.NewServer), withEcho(t)
	push := []string{"module", "push", "echo.wasm", "oci://" + r.host + "/team/echo:v1"}
	r.login("wrong")
	ends(t, dir, false, "refuses the credentials in "+r.dockerConfig, push...)
	testkit.Check(t, os.Remove(r.dockerConfig))
	ends(t, dir, false, "there are none for it in "+r.dockerConfig+"; run `docker login "+r.host, push...)
	write(t, r.dockerConfig, "{")
	ends(t, dir, false, "reading Docker's credentials", push...)

	write(t, r.dockerConfig, fmt.Sprintf(`{"credHelpers": {%q: "test"}}`, r.host))
	ends(t, dir, false, "docker-credential-test", push...)
	const helper = "#!/bin/sh\ncat >/dev/null\necho '{\"Username\": \"ann\", \"Secret\": \"sesame\"}'"
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "docker-credential-test"), []byte(helper), 0o700))
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
	ends(t, dir, true, "@sha256:", push...)
	ends(t, dir, false, "has no TLS; pass --plain-http", append(push, "--plain-http=false")...)
}

func TestRegistryWithTLS(t *testing.T) {
	r, dir := startOCIRegistry(t, httptest.NewTLSServer), withEcho(t)
	push := []string{"module", "push", "echo.wasm", "oci://" + r.host + "/team/echo:v1"}
	ends(t, dir, false, "pass --plain-http=false", push...)
	push = append(push, "--plain-http=false")
	ends(t, dir, false, "certificate", push...)
	if runtime.GOOS == "darwin" {
		testkit.Missing(t, "the rest needs SSL_CERT_FILE, and macOS takes its roots from the keychain")
	}
	roots := filepath.Join(dir, "roots.pem")
	write(t, roots, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: r.Certificate().Raw})))
	t.Setenv("SSL_CERT_FILE", roots)
	ends(t, dir, true, "@sha256:", push...)
}

func TestModulesPage(t *testing.T) {
	r, dir := startOCIRegistry(t, httptest.NewServer), checkout(t)
	meshhost(t, dir, "serve").URL()
	runSession(t, dir, strings.ReplaceAll(strings.Join(blocks(t, "docs/modules.md", "console"), ""), "localhost:5000", r.host))
}

func TestTheClientLinksNoRegistryCode(t *testing.T) {
	if deps := shell(t, testkit.Root(), "go list -deps ./host/client ./host"); strings.Contains(deps, "oras") {
		t.Errorf("the client and the node import:\n%s", deps)
	}
}
