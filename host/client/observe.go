package client

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// The bodies of the routes that docs/observability.md describes.
type (
	Audit      = wire.Audit
	StateEntry = wire.StateEntry
	StatePage  = wire.StatePage
)

// ClusterLogs gives a pool's lines from all nodes: the last ones, or those past the
// Cursor of an earlier page. With none to give, it waits up to wait for one.
func (c *Client) ClusterLogs(ctx context.Context, pool, cursor string, limit int, wait time.Duration) (LogPage, error) {
	return fetch[LogPage](ctx, c, http.MethodGet, logsPath(pool, 0, limit, wait)+"&cursor="+url.QueryEscape(cursor), nil)
}

func (c *Client) state(ctx context.Context, pool string, container int, query url.Values) (StatePage, error) {
	return fetch[StatePage](ctx, c, http.MethodGet, fmt.Sprintf("%s/containers/%d/state?%s", poolPath(pool), container, query.Encode()), nil)
}

// StateKeys gives a page of a container's keys that start with prefix. after is the Next of the page before.
func (c *Client) StateKeys(ctx context.Context, pool string, container int, prefix string, after []byte) (StatePage, error) {
	return c.state(ctx, pool, container, url.Values{"prefix": {prefix}, "after_base64": {base64.StdEncoding.EncodeToString(after)}})
}

// StateValue gives one of a container's keys, with its value.
func (c *Client) StateValue(ctx context.Context, pool string, container int, key string) (StateEntry, error) {
	page, err := c.state(ctx, pool, container, url.Values{"key": {key}})
	if err != nil {
		return StateEntry{}, err
	} else if len(page.Entries) == 0 {
		return StateEntry{}, wire.Errorf(NotFound, "container %d of pool %s has no key %.80q", container, pool, key)
	}
	return page.Entries[0], nil
}

// Audit gives the trail's entries past the seq in after, or the last ones if that is empty.
func (c *Client) Audit(ctx context.Context, after string, limit int) (Audit, error) {
	return fetch[Audit](ctx, c, http.MethodGet, "/v1/audit"+pageQuery(after, limit), nil)
}
