package grant

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/tracecontext"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	maxRedirects  = 5
	maxHeaderSize = 64 << 10
)

// fetcher has connections of its own, so that it never reuses one that another pool was allowed.
type fetcher struct {
	pool   string
	rules  rules
	client http.Client
}

func newFetcher(pool string, all rules) *fetcher {
	f := &fetcher{pool: pool, rules: all}
	f.client.Transport = &http.Transport{
		DialContext: f.dial, ForceAttemptHTTP2: true, TLSHandshakeTimeout: 30 * time.Second,
		MaxIdleConns: 64, MaxIdleConnsPerHost: 16, IdleConnTimeout: time.Minute, MaxResponseHeaderBytes: maxHeaderSize,
	}
	f.client.CheckRedirect = func(next *http.Request, via []*http.Request) error {
		if len(via) > maxRedirects {
			return fmt.Errorf("it was redirected more than %d times", maxRedirects)
		}
		return f.checkURL(next.URL)
	}
	return f
}

func (f *fetcher) checkURL(u *url.URL) error {
	usual, known := map[string]string{"http": "80", "https": "443"}[u.Scheme]
	port, err := strconv.ParseUint(cmp.Or(u.Port(), usual), 10, 16)
	switch {
	case !known || err != nil:
		return fmt.Errorf("%w: the URL must be http or https", abi.CodeInvalid)
	case !f.rules.allowHost(u.Hostname(), uint16(port)):
		return fmt.Errorf("%w: the host %.80q is not in allow.http", abi.CodeDenied, u.Host)
	}
	return nil
}

// fetch's errors name the host alone, since the rest of a URL may hold a secret in another spelling.
func (f *fetcher) fetch(ctx context.Context, asked abi.HTTPRequest) (abi.HTTPResponse, error) {
	request, err := http.NewRequestWithContext(ctx, asked.Method, asked.URL, bytes.NewReader(asked.Body))
	if err != nil {
		return abi.HTTPResponse{}, fmt.Errorf("an HTTP request is %w: its method or URL is malformed", abi.CodeInvalid)
	}
	response, err := f.send(request, asked)
	if err == nil {
		return response, nil
	}
	if failure, ok := errors.AsType[*url.Error](err); ok {
		err = failure.Err
	}
	if _, coded := errors.AsType[abi.Code](err); !coded {
		err = fmt.Errorf("%w: %w", abi.CodeFailed, err)
	}
	return abi.HTTPResponse{}, fmt.Errorf("an HTTP request to %.80q: %w", request.URL.Host, err)
}

func (f *fetcher) send(request *http.Request, asked abi.HTTPRequest) (out abi.HTTPResponse, err error) {
	size := len(asked.URL)
	for _, header := range asked.Headers {
		if size += len(header.Key) + len(header.Value); !httpguts.ValidHeaderFieldName(header.Key) || !httpguts.ValidHeaderFieldValue(string(header.Value)) {
			return out, fmt.Errorf("%w: the header %.40q is malformed", abi.CodeInvalid, header.Key)
		}
		request.Header.Add(header.Key, string(header.Value))
	}
	if size > maxHeaderSize || len(asked.Body) > abi.MaxHTTPSize {
		return out, fmt.Errorf("%w: the URL and headers may have %s, and the body %s", abi.CodeTooLarge, wire.Size(maxHeaderSize), wire.Size(abi.MaxHTTPSize))
	}
	if err := f.checkURL(request.URL); err != nil {
		return out, err
	}
	tracecontext.ToHeader(request.Context(), request.Header)
	response, err := f.client.Do(request)
	if err != nil {
		return out, err
	}
	defer response.Body.Close()
	if out.Body, err = io.ReadAll(io.LimitReader(response.Body, abi.MaxHTTPSize+1)); len(out.Body) > abi.MaxHTTPSize {
		err = fmt.Errorf("%w: the response is over %s", abi.CodeTooLarge, wire.Size(abi.MaxHTTPSize))
	}
	out.Status = int64(response.StatusCode)
	for _, name := range slices.Sorted(maps.Keys(response.Header)) {
		for _, value := range response.Header[name] {
			out.Headers = append(out.Headers, abi.Pair{Key: strings.ToLower(name), Value: []byte(value)})
		}
	}
	return out, err
}
