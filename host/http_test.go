package host_test

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// exchange is a reply with its headers.
type exchange struct {
	status int
	header http.Header
	body   string
}

// exchange sends a request such as "GET /path", with headers as names and values in turn.
func (n node) exchange(line, token, body string, headers ...string) exchange {
	n.t.Helper()
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(n.t.Context(), method, n.host.URL()+path, strings.NewReader(body))
	testkit.Check(n.t, err)
	request.Close = true
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	for ; len(headers) > 0; headers = headers[2:] {
		request.Header.Add(headers[0], headers[1])
	}
	response, err := http.DefaultClient.Do(request)
	testkit.Check(n.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	testkit.Check(n.t, err)
	return exchange{response.StatusCode, response.Header, string(text)}
}

func TestHeadIsAnsweredAsGetIs(t *testing.T) {
	n := startEcho(t, host.Config{Token: "t"})
	for _, path := range []string{"/healthz", "/readyz", "/", "/ui/app.js", "/v1/pools/echo", "/metrics", "/nowhere"} {
		for _, token := range []string{"", "t"} {
			get, head := n.exchange("GET "+path, token, ""), n.exchange("HEAD "+path, token, "")
			if head.status != get.status || head.header.Get("Content-Type") != get.header.Get("Content-Type") {
				t.Errorf("%s with token %q: GET gave %d %v, and HEAD %+v", path, token, get.status, get.header, head)
			}
		}
	}
}

func TestAWrongMethodGives405(t *testing.T) {
	n := startEcho(t, host.Config{Token: "t"})
	for line, allowed := range map[string]string{
		"POST /healthz": "HEAD", "DELETE /": "GET", "GET /v1/pools/echo/call/m": "POST", "HEAD /v1/bus/send": "POST",
		"PATCH /v1/pools/echo": "PUT", "GET /api/token": "POST", "BREW /v1/status": "GET",
	} {
		for _, token := range []string{"", "t"} {
			got := n.exchange(line, token, "")
			if got.status != http.StatusMethodNotAllowed || !strings.Contains(got.header.Get("Allow"), allowed) {
				t.Errorf("%s with token %q gave %+v", line, token, got)
			}
		}
	}
}

func gzipped(t *testing.T, text string) string {
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	_, err := io.WriteString(writer, text)
	testkit.Check(t, err)
	testkit.Check(t, writer.Close())
	return packed.String()
}

func TestGzipBodiesAreExpandedWithinTheLimit(t *testing.T) {
	const limit, call = 40_000, "POST /v1/pools/echo/call/m"
	n := startEcho(t, host.Config{Token: "t", MaxBody: limit})
	random := testkit.Random(t)
	for _, size := range []int{0, 1, 16<<10 - 1, 16 << 10, 16<<10 + 1, 32 << 10, random.IntN(limit), limit} {
		text := make([]byte, size)
		for i := range text {
			text[i] = 'a' + byte(random.IntN(26))
		}
		got := n.exchange(call, "t", gzipped(t, string(text)), "Content-Encoding", "gzip")
		if got.status != http.StatusOK || got.body != string(text) {
			t.Errorf("%d bytes gave %d %.80q", size, got.status, got.body)
		}
	}

	hello := gzipped(t, "hello")
	for _, c := range []struct {
		line, encoding, body string
		status               int
		text                 string
	}{
		{call, "X-GZIP", hello, 200, "hello"},
		{call, "identity, gzip", hello + hello, 200, "hellohello"},
		{call, "identity", "plain", 200, "plain"},
		{call, "gzip", "", 200, ""},
		{call, "gzip", gzipped(t, strings.Repeat("x", limit+1)), 413, "expands"},
		{call, "gzip", gzipped(t, strings.Repeat("x", 20<<20)), 413, "expands"},
		{call, "gzip", "not compressed", 400, "can't be decompressed"},
		{call, "gzip", hello[:len(hello)-1], 400, "can't be decompressed"},
		{call, "gzip", hello + "x", 400, "can't be decompressed"},
		{call, "br", hello, 415, "Content-Encoding"},
		{call, "gzip, gzip", gzipped(t, hello), 415, "Content-Encoding"},
		{"POST /v1/pools/echo/batch", "gzip", gzipped(t, `{"calls":[{"method":"m","body":"b"}]}`), 200, `"output":"b"`},
		{"PUT /v1/modules/packed", "gzip", gzipped(t, string(wasmtest.Echo())), 200, `"version":1`},
		{"PUT /v1/pools/packed", "gzip", gzipped(t, "module: echo"), 200, `"name":"packed"`},
		{"POST /v1/streams/s/messages", "gzip", gzipped(t, `{"body":"b"}`), 200, `"body":"b"`},
		{"POST /v1/streams/s/messages", "zstd", `{"body":"b"}`, 415, "zstd"},
	} {
		got := n.exchange(c.line, "t", c.body, "Content-Encoding", c.encoding)
		if got.status != c.status || !strings.Contains(got.body, c.text) {
			t.Errorf("%s in %s with %.20q gave %d %.200s", c.line, c.encoding, c.body, got.status, got.body)
		}
		if c.status == http.StatusUnsupportedMediaType && got.header.Get("Accept-Encoding") != "gzip" {
			t.Errorf("the refusal of %s has the headers %v", c.encoding, got.header)
		}
	}
}
