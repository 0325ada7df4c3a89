// Package ui is the dashboard: a page, its ES modules and its styles, served as they
// are written. They hold no data; the page reads the HTTP API with its user's token.
package ui

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"net/http"
	"path"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

//go:embed static
var static embed.FS

// Page is the name of the file that loads the others.
const Page = "index.html"

// policy lets the page reach only its own node, and makes the browser refuse any attempt to parse text as markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// mediaTypes stands in for the system's table, in which a wrong entry would keep modules from loading.
var mediaTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".svg":  "image/svg+xml",
}

// Serve answers with one of the dashboard's files. It writes nothing if it fails.
func Serve(w http.ResponseWriter, r *http.Request, name string) error {
	content, err := static.ReadFile("static/" + name)
	if err != nil {
		return wire.Errorf(wire.NotFound, "the dashboard has no file %.200q", name)
	}
	header, sum := w.Header(), sha256.Sum256(content)
	header.Set("Content-Type", mediaTypes[path.Ext(name)])
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("X-Frame-Options", "DENY")
	header.Set("Referrer-Policy", "no-referrer")
	// Browsers ask each time, so that an upgraded node never runs a mix of old and new modules.
	header.Set("Cache-Control", "no-cache")
	header.Set("ETag", fmt.Sprintf(`"%x"`, sum[:12]))
	http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(content))
	return nil
}
