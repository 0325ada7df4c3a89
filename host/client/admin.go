package client

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"time"
)

func modulePath(name string) string { return "/v1/modules/" + url.PathEscape(name) }
func poolPath(name string) string   { return "/v1/pools/" + url.PathEscape(name) }

func fetch[T any](ctx context.Context, c *Client, method, path string, body []byte) (value T, err error) {
	data, _, err := c.send(ctx, method, path, "", body)
	if err == nil {
		err = json.Unmarshal(data, &value)
	}
	return value, err
}

// Status describes the node.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return fetch[Status](ctx, c, http.MethodGet, "/v1/status", nil)
}

// Health tells the node's state, even while it starts or stops.
func (c *Client) Health(ctx context.Context) (Health, error) {
	return fetch[Health](ctx, c, http.MethodGet, "/healthz", nil)
}

// PutModule uploads a version. Pools that follow the name switch to it.
func (c *Client) PutModule(ctx context.Context, name string, wasm []byte) (ModuleVersion, error) {
	return fetch[ModuleVersion](ctx, c, http.MethodPut, modulePath(name), wasm)
}

// Module describes a module and its versions.
func (c *Client) Module(ctx context.Context, name string) (Module, error) {
	return fetch[Module](ctx, c, http.MethodGet, modulePath(name), nil)
}

// Modules lists the modules.
func (c *Client) Modules(ctx context.Context) (ModuleList, error) {
	return fetch[ModuleList](ctx, c, http.MethodGet, "/v1/modules", nil)
}

// Rollback returns a module to the version that its current one replaced.
func (c *Client) Rollback(ctx context.Context, name string) (ModuleVersion, error) {
	return fetch[ModuleVersion](ctx, c, http.MethodPost, modulePath(name)+"/rollback", nil)
}

// DeleteModule removes a module that no pool uses.
func (c *Client) DeleteModule(ctx context.Context, name string) error {
	_, _, err := c.send(ctx, http.MethodDelete, modulePath(name), "", nil)
	return err
}

// PutPool makes a pool or replaces its spec.
func (c *Client) PutPool(ctx context.Context, name string, spec PoolSpec) (Pool, error) {
	body, err := json.Marshal(spec)
	if err != nil {
		return Pool{}, err
	}
	return fetch[Pool](ctx, c, http.MethodPut, poolPath(name), body)
}

// Pool describes a pool.
func (c *Client) Pool(ctx context.Context, name string) (Pool, error) {
	return fetch[Pool](ctx, c, http.MethodGet, poolPath(name), nil)
}

// Pools lists the pools.
func (c *Client) Pools(ctx context.Context) (PoolList, error) {
	return fetch[PoolList](ctx, c, http.MethodGet, "/v1/pools", nil)
}

// DeletePool removes a pool and erases its state.
func (c *Client) DeletePool(ctx context.Context, name string) error {
	_, _, err := c.send(ctx, http.MethodDelete, poolPath(name), "", nil)
	return err
}

// Logs gives up to limit lines after a sequence number, or the last lines if
// that is 0. With none to give, it waits up to wait for one.
func (c *Client) Logs(ctx context.Context, pool string, after uint64, limit int, wait time.Duration) (LogPage, error) {
	query := fmt.Sprintf("/logs?after=%d&limit=%d&wait=%s", after, limit, url.QueryEscape(wait.String()))
	return fetch[LogPage](ctx, c, http.MethodGet, poolPath(pool)+query, nil)
}
