package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/meshhost/meshhost/abi"
	meshhost "github.com/meshhost/meshhost/sdk/go"
)

// rateLimitPause is the wait after a 429 that names none.
const rateLimitPause = 5 * time.Second

// fetchError is the failure for a request that got no answer.
func fetchError(url string, err error) error {
	failure := fmt.Errorf("asking %s: %w", url, err)
	if errors.Is(err, meshhost.ErrDenied) || errors.Is(err, abi.CodeInvalid) {
		// The pool's spec is wrong. Changing it gives every summary another chance.
		return meshhost.Permanent(failure)
	}
	return failure
}

// responseError is the failure for an answer that has no completion.
func responseError(url string, response meshhost.Response) error {
	failure := fmt.Errorf("%s answered %d: %.200s", url, response.Status, response.Body)
	delay, named := parseRetryAfter(response.Headers["retry-after"], time.Now())
	switch status := response.Status; {
	case named && (status == 429 || status == 503):
		return meshhost.RetryAfter(delay, failure)
	case status == 429:
		return meshhost.RetryAfter(rateLimitPause, failure)
	case status == 408 || status == 409 || status == 425: // a time-out, a conflict or too early
		return failure
	case status >= 400 && status < 500: // such as a wrong key, an unknown model or too long a text
		return meshhost.Permanent(failure)
	}
	return failure
}

// parseRetryAfter reads that header, which has either seconds or an HTTP date.
func parseRetryAfter(header string, now time.Time) (delay time.Duration, ok bool) {
	header = strings.TrimSpace(header)
	seconds, err := strconv.ParseUint(header, 10, 32)
	if err == nil || errors.Is(err, strconv.ErrRange) { // with ErrRange, seconds is the largest that fits
		return time.Duration(seconds) * time.Second, true
	}
	for _, layout := range []string{time.RFC1123, time.RFC850, time.ANSIC} {
		if date, err := time.Parse(layout, header); err == nil {
			return max(date.Sub(now), 0), true
		}
	}
	return 0, false
}
