package client

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// The bodies of the routes for a pool's backlog and dead letters.
type (
	Backlog          = wire.Backlog
	DeadLetterPage   = wire.DeadLetterPage
	DeadLetterResult = wire.DeadLetterResult
	Lane             = wire.Lane
	LetterFailure    = wire.LetterFailure
	PoolBacklog      = wire.PoolBacklog
	PoolUsage        = wire.PoolUsage
	Retry            = wire.Retry
)

func lettersPath(pool string) string { return "/v1/pools/" + url.PathEscape(pool) + "/dead-letters" }

// Backlog shows what waits in a pool, and why.
func (c *Client) Backlog(ctx context.Context, pool string) (PoolBacklog, error) {
	return fetch[PoolBacklog](ctx, c, http.MethodGet, "/v1/pools/"+url.PathEscape(pool)+"/backlog", nil)
}

// DeadLetters gives a page of a pool's dead letters. after is empty for the first, and then the Next of the page before.
func (c *Client) DeadLetters(ctx context.Context, pool, after string) (DeadLetterPage, error) {
	return fetch[DeadLetterPage](ctx, c, http.MethodGet, lettersPath(pool)+"?after="+url.QueryEscape(after), nil)
}

// RetryDeadLetters makes one attempt at each of the letters with those names or ids. Those that fail stay parked.
func (c *Client) RetryDeadLetters(ctx context.Context, pool string, ids ...string) (DeadLetterResult, error) {
	return c.settleLetters(ctx, http.MethodPost, lettersPath(pool)+"/retry", append([]string{}, ids...))
}

// RetryAllDeadLetters is RetryDeadLetters for all that the pool has.
func (c *Client) RetryAllDeadLetters(ctx context.Context, pool string) (DeadLetterResult, error) {
	return c.settleLetters(ctx, http.MethodPost, lettersPath(pool)+"/retry", nil)
}

// DiscardDeadLetters deletes the letters with those names or ids.
func (c *Client) DiscardDeadLetters(ctx context.Context, pool string, ids ...string) (DeadLetterResult, error) {
	return c.settleLetters(ctx, http.MethodDelete, lettersPath(pool), append([]string{}, ids...))
}

// DiscardAllDeadLetters deletes all that the pool has.
func (c *Client) DiscardAllDeadLetters(ctx context.Context, pool string) (DeadLetterResult, error) {
	return c.settleLetters(ctx, http.MethodDelete, lettersPath(pool), nil)
}

func (c *Client) settleLetters(ctx context.Context, method, path string, ids []string) (DeadLetterResult, error) {
	body, err := json.Marshal(wire.DeadLetterChoice{IDs: ids})
	if err != nil {
		return DeadLetterResult{}, err
	}
	return fetch[DeadLetterResult](ctx, c, method, path, body)
}
