package loadgen

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// maxKept bounds what is held of one reply. A batch's largest, all in escapes, fits.
const maxKept = 128 << 20

// link is one HTTP/1.1 connection, which is made again after it breaks.
type link struct {
	plan    *Plan
	url     *url.URL
	headers string

	conn   net.Conn
	reader *bufio.Reader
	out    []byte
	kept   bytes.Buffer
}

func newLink(address string, plan *Plan) (*link, error) {
	if address = strings.TrimSpace(address); !strings.Contains(address, "://") {
		address = "http://" + address
	}
	u, err := url.Parse(strings.TrimRight(address, "/"))
	if err != nil {
		return nil, err
	} else if strings.ContainsFunc(plan.Token, unicode.IsControl) {
		return nil, errors.New("the token holds a control character")
	}
	l := &link{plan: plan, url: u, headers: " HTTP/1.1\r\nHost: " + u.Host + "\r\n"}
	if plan.Token != "" {
		l.headers += "Authorization: Bearer " + plan.Token + "\r\n"
	}
	l.headers += "Content-Length: "
	return l, nil
}

func (l *link) dial(ctx context.Context) (err error) {
	if l.conn != nil {
		return nil
	}
	dialer := &net.Dialer{Timeout: l.plan.Timeout}
	dial, port := dialer.DialContext, "80"
	if l.url.Scheme == "https" {
		dial, port = (&tls.Dialer{NetDialer: dialer, Config: l.plan.TLS}).DialContext, "443"
	}
	if l.conn, err = dial(ctx, "tcp", net.JoinHostPort(l.url.Hostname(), cmp.Or(l.url.Port(), port))); err != nil {
		return fmt.Errorf("no connection to the node at %s: %w", l.url, err)
	}
	l.reader = bufio.NewReader(l.conn)
	return nil
}

func (l *link) close() {
	if l.conn != nil {
		l.conn.Close()
		l.conn = nil
	}
}

// exchange gives the reply's body only for a failure or a batch. It holds until the next.
func (l *link) exchange(r *Request, now time.Time) (status int, body []byte, err error) {
	out := append(append(l.out[:0], r.Method...), ' ')
	out = append(append(append(out, l.url.EscapedPath()...), r.Path...), l.headers...)
	l.out = append(append(strconv.AppendInt(out, int64(len(r.Body)), 10), "\r\n\r\n"...), r.Body...)
	_ = l.conn.SetDeadline(now.Add(l.plan.Timeout)) // if it fails, so does the write
	// A server that refuses a large body answers without reading it.
	_, writeErr := l.conn.Write(l.out)
	h, err := l.readHead()
	if err == nil {
		err = l.readBody(h)
	}
	if err != nil || writeErr != nil || h.last {
		l.close()
	}
	return h.status, l.kept.Bytes(), err
}

type head struct {
	status        int
	length        int64 // -1 if not given
	chunked, last bool
}

func (l *link) readHead() (h head, err error) {
	line, err := l.reader.ReadSlice('\n')
	if err != nil {
		return h, err
	}
	if len(line) > 12 && bytes.HasPrefix(line, []byte("HTTP/1.")) {
		h.status, _ = strconv.Atoi(string(line[9:12]))
	}
	if h.status < 200 {
		return h, fmt.Errorf("the server answered %.60q", line)
	}
	if h.last = line[7] == '0'; h.status != 204 {
		h.length = -1
	}
	for {
		if line, err = l.reader.ReadSlice('\n'); err != nil || len(line) <= 2 {
			h.last = h.last || h.length < 0 && !h.chunked
			return h, err
		}
		switch name, value, _ := bytes.Cut(line, []byte(":")); {
		case bytes.EqualFold(name, []byte("Content-Length")):
			if h.length, err = strconv.ParseInt(string(bytes.TrimSpace(value)), 10, 64); err != nil {
				return h, fmt.Errorf("the server sent the header %.60q", line)
			}
		case bytes.EqualFold(name, []byte("Transfer-Encoding")):
			h.chunked = true
		case bytes.EqualFold(name, []byte("Connection")):
			h.last = bytes.EqualFold(bytes.TrimSpace(value), []byte("close"))
		}
	}
}

func (l *link) readBody(h head) (err error) {
	l.kept.Reset()
	var sink io.Writer = &l.kept
	if h.status/100 == 2 && l.plan.Batch == 0 {
		if sink = io.Discard; !h.chunked && h.length >= 0 {
			_, err = l.reader.Discard(int(h.length))
			return err
		}
	}
	var body io.Reader = l.reader
	if h.chunked {
		body = httputil.NewChunkedReader(l.reader)
	} else if h.length >= 0 {
		body = io.LimitReader(l.reader, h.length)
	}
	size, err := io.Copy(sink, io.LimitReader(body, maxKept))
	if size == maxKept {
		return fmt.Errorf("the reply has %d MiB or more", maxKept>>20)
	} else if err == nil && size < h.length {
		return io.ErrUnexpectedEOF
	}
	for trailers := h.chunked; trailers && err == nil; {
		var line []byte
		line, err = l.reader.ReadSlice('\n')
		trailers = len(line) > 2
	}
	return err
}
