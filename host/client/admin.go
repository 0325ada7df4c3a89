package client

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

func modulePath(name string) string { return "/v1/modules/" + url.PathEscape(name) }
func poolPath(name string) string   { return "/v1/pools/" + url.PathEscape(name) }

// manage sends a request that is not a call. It tries each node once, and a change
// only until it may have reached one.
func (c *Client) manage(ctx context.Context, method, path string, body []byte) ([]byte, error) {
	data, _, err := c.send(ctx, request{method: method, path: path, body: body, repeatable: method == http.MethodGet})
	return data, err
}

func fetch[T any](ctx context.Context, c *Client, method, path string, body []byte) (value T, err error) {
	data, err := c.manage(ctx, method, path, body)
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

// Cluster describes the cluster as the node sees it.
func (c *Client) Cluster(ctx context.Context) (Cluster, error) {
	return fetch[Cluster](ctx, c, http.MethodGet, "/v1/cluster", nil)
}

// ClusterSecret gives the secret that admits a node.
func (c *Client) ClusterSecret(ctx context.Context) (string, error) {
	body, err := fetch[wire.ClusterSecret](ctx, c, http.MethodGet, "/v1/cluster/secret", nil)
	return body.Secret, err
}

// Migrate moves a container to a node, and returns once it is there.
func (c *Client) Migrate(ctx context.Context, pool string, container int, node uint64) (Placement, error) {
	return fetch[Placement](ctx, c, http.MethodPost, fmt.Sprintf("%s/containers/%d/migrate", poolPath(pool), container), fmt.Appendf(nil, `{"node":%d}`, node))
}

// PutModule uploads a version. Pools that follow the name switch to it.
func (c *Client) PutModule(ctx context.Context, name string, wasm []byte) (ModuleVersion, error) {
	return fetch[ModuleVersion](ctx, c, http.MethodPut, modulePath(name), wasm)
}

// StageModule uploads a version that only a share of each pool's containers runs at first.
func (c *Client) StageModule(ctx context.Context, name string, wasm []byte, stage Stage) (ModuleVersion, error) {
	query := fmt.Sprintf("?stage=%d&threshold=%d&observe=%s", stage.Percent, stage.Threshold, url.QueryEscape(stage.Observe.String()))
	return fetch[ModuleVersion](ctx, c, http.MethodPut, modulePath(name)+query, wasm)
}

// Promote gives a staged version to all containers now.
func (c *Client) Promote(ctx context.Context, name string) (ModuleVersion, error) {
	return fetch[ModuleVersion](ctx, c, http.MethodPost, modulePath(name)+"/promote", nil)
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
	_, err := c.manage(ctx, http.MethodDelete, modulePath(name), nil)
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
	_, err := c.manage(ctx, http.MethodDelete, poolPath(name), nil)
	return err
}

// Logs gives up to limit lines after a sequence number, or the last lines if
// that is 0. With none to give, it waits up to wait for one.
func (c *Client) Logs(ctx context.Context, pool string, after uint64, limit int, wait time.Duration) (LogPage, error) {
	return fetch[LogPage](ctx, c, http.MethodGet, logsPath(pool, after, limit, wait), nil)
}

func logsPath(pool string, after uint64, limit int, wait time.Duration) string {
	return fmt.Sprintf("%s/logs?after=%d&limit=%d&wait=%s", poolPath(pool), after, limit, url.QueryEscape(wait.String()))
}

// FollowLogs passes visit each line past a sequence number, as it comes, until ctx
// ends or there is an error. A log is one node's, so it stays with the node that it
// starts on, and waits up to RetryFor for that to come back.
func (c *Client) FollowLogs(ctx context.Context, pool string, after uint64, visit func(LogLine) error) error {
	e := &c.endpoints
	node := e.update(func(*Connection) { e.streams++ }).URL
	defer e.update(func(*Connection) { e.streams-- })
	for {
		var page LogPage
		data, _, err := c.send(ctx, request{
			method: http.MethodGet, path: logsPath(pool, after, 1000, 25*time.Second), only: node, repeatable: true, patience: c.options.RetryFor,
		})
		if err == nil {
			err = json.Unmarshal(data, &page)
		}
		for i := 0; i < len(page.Lines) && err == nil; i++ {
			after, err = page.Lines[i].Seq, visit(page.Lines[i])
		}
		if err != nil {
			return err
		}
	}
}
