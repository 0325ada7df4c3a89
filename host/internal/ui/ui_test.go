package ui

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func get(name, etag string) (*httptest.ResponseRecorder, error) {
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
	r.Header.Set("If-None-Match", etag)
	return w, Serve(w, r, name)
}

func TestEveryFileIsGuardedAndSelfContained(t *testing.T) {
	forbidden := regexp.MustCompile(`innerHTML|outerHTML|insertAdjacentHTML|document\.write|DOMParser|\beval\(|localStorage|https?://\S+`)
	testkit.Check(t, fs.WalkDir(static, "static", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		name := strings.TrimPrefix(path, "static/")
		w, err := get(name, "")
		testkit.Check(t, err)
		for header, want := range map[string]string{
			"Content-Type": "/", "Content-Security-Policy": "default-src 'none'", "X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY",
		} {
			if got := w.Header().Get(header); !strings.Contains(got, want) {
				t.Errorf("%s has %s: %q", name, header, got)
			}
		}
		for _, found := range forbidden.FindAllString(w.Body.String(), -1) {
			if !strings.HasPrefix(found, "http://www.w3.org/2000/svg") {
				t.Errorf("%s has %s", name, found)
			}
		}
		again, err := get(name, w.Header().Get("ETag"))
		if again.Code != http.StatusNotModified {
			t.Errorf("%s is sent again, with %d", name, again.Code)
		}
		return err
	}))
}

func TestOnlyFilesAreServed(t *testing.T) {
	for _, name := range []string{"", "views", "missing.js", "../ui.go", "views/../app.js"} {
		if w, err := get(name, ""); wire.CodeOf(err) != wire.NotFound || w.Body.Len() > 0 {
			t.Errorf("%q gave %v and %d bytes", name, err, w.Body.Len())
		}
	}
}
