package api

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const headerContentEncoding = "Content-Encoding"

// isGzipped reads a request's Content-Encoding. It refuses every encoding but one layer of gzip.
func isGzipped(c echo.Context) (bool, error) {
	values := c.Request().Header[headerContentEncoding]
	if len(values) == 0 {
		return false, nil
	}
	given, gzipped := strings.Join(values, ","), false
	for coding := range strings.SplitSeq(strings.ToLower(given), ",") {
		coding = strings.TrimSpace(coding)
		switch {
		case coding == "" || coding == "identity":
		case (coding == "gzip" || coding == "x-gzip") && !gzipped:
			gzipped = true
		default:
			c.Response().Header().Set("Accept-Encoding", "gzip")
			err := wire.Errorf(wire.Invalid, "Content-Encoding is %.40q; send the body as it is, or in gzip", given)
			return false, statusError{err, http.StatusUnsupportedMediaType}
		}
	}
	return gzipped, nil
}

// withExpanded decompresses a body to at most limit bytes, and passes it to use. The size is unknown beforehand, so
// the buffer doubles as it fills, and each step is taken from the user's share of the budget first.
func (s *Server) withExpanded(user bodyUser, what string, limit int64, packed []byte, use func([]byte) error) error {
	reader, err := gzip.NewReader(bytes.NewReader(packed))
	var body []byte
	var reserved int64
	defer func() {
		if reserved > 0 {
			s.bodies.Release(string(user), reserved)
		}
	}()
	for err == nil {
		if len(body) == cap(body) {
			// One byte past the limit shows that the body is over it.
			room := min(max(2*int64(len(body)), smallBody), limit+1)
			if room > smallBody {
				if err := s.reserveBody(user, room-reserved); err != nil {
					return err
				}
				reserved = room
			}
			body = append(make([]byte, 0, room), body...)
		}
		var n int
		n, err = reader.Read(body[len(body):cap(body)])
		body = body[:len(body)+n]
		if int64(len(body)) > limit {
			return wire.Errorf(wire.TooLarge, "%s expands to over the limit of %s", what, wire.Size(limit))
		}
	}
	if !errors.Is(err, io.EOF) {
		return wire.Errorf(wire.Invalid, "Content-Encoding says gzip, but %s can't be decompressed: %v", what, err)
	}
	return use(body)
}
