package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/meshhost/meshhost/abi"
	meshhost "github.com/meshhost/meshhost/sdk/go"
)

// rateLimitPause is the wait after a 429 that names none.
const rateLimitPause = 5 * time.Second

// errTooLong is a server's refusal of a prompt that does not fit its model's context.
var errTooLong = errors.New("the prompt is too long for the model")

// isTooLong knows that refusal by its words, since servers share no code for it.
func isTooLong(response meshhost.Response) bool {
	if response.Status == 413 {
		return true
	}
	return (isBadRequest(response) || response.Status == 500) && mentions(response,
		"context length", "context_length", "context size", "context window", "too long", "too many tokens",
		"max_new_tokens")
}

// mayRefuseFormat reports whether response_format may be the cause. Not every server names the field that it refuses.
func mayRefuseFormat(response meshhost.Response) bool {
	if response.Status == 500 {
		return mentions(response, "response_format", "json_schema", "json_object", "grammar")
	}
	return isBadRequest(response) || response.Status == 501
}

// refusesMaxTokens reports whether the server wants the newer name for that field. One that finds the value too large
// may name both.
func refusesMaxTokens(response meshhost.Response) bool {
	return isBadRequest(response) && mentions(response, "max_completion_tokens") && !isTooLong(response)
}

func isBadRequest(response meshhost.Response) bool {
	return response.Status == 400 || response.Status == 422
}

func mentions(response meshhost.Response, phrases ...string) bool {
	body := strings.ToLower(string(response.Body))
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(body, phrase) })
}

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
	case status >= 400 && status < 500: // such as a wrong key or an unknown model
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
