package client

import (
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// The bodies of the routes that docs/scaling.md describes.
type (
	Departure = wire.Departure
	Group     = wire.Group
	Layout    = wire.Layout
)

// Layout tells which nodes hold which groups, and how far the changes below have come.
func (c *Client) Layout(ctx context.Context) (Layout, error) {
	return fetch[Layout](ctx, c, http.MethodGet, "/v1/cluster/layout", nil)
}

func nodePath(node uint64) string { return fmt.Sprint("/v1/cluster/nodes/", node) }

// Drain starts moving a node's containers away, and its replicas as far as other nodes can take them.
func (c *Client) Drain(ctx context.Context, node uint64) error {
	return c.order(ctx, http.MethodPost, nodePath(node)+"/drain", nil)
}

// Undrain lets a node take work again.
func (c *Client) Undrain(ctx context.Context, node uint64) error {
	return c.order(ctx, http.MethodDelete, nodePath(node)+"/drain", nil)
}

// RemoveNode starts draining a node, which is then removed for good.
func (c *Client) RemoveNode(ctx context.Context, node uint64) error {
	return c.order(ctx, http.MethodDelete, nodePath(node), nil)
}

// RemoveLostNode is RemoveNode for a node whose data is gone for good. It also works where that
// node was one of only two voters, so that the other has no quorum.
func (c *Client) RemoveLostNode(ctx context.Context, node uint64) error {
	return c.order(ctx, http.MethodPost, nodePath(node)+"/lost", nil)
}

// Rebalance starts evening out replicas and containers.
func (c *Client) Rebalance(ctx context.Context) error {
	return c.order(ctx, http.MethodPost, "/v1/cluster/rebalance", nil)
}

// SetDataGroups raises their number. New pools use the new ones too.
func (c *Client) SetDataGroups(ctx context.Context, count int) error {
	return c.order(ctx, http.MethodPost, "/v1/cluster/groups", wire.Growth{DataGroups: count})
}

// Backup streams one, for the caller to close. Only host.VerifyBackup shows that it came whole.
func (c *Client) Backup(ctx context.Context) (io.ReadCloser, error) {
	response, err := c.open(ctx, c.endpoints.pick(), request{method: http.MethodPost, path: "/v1/backup"})
	if err != nil {
		return nil, err
	}
	return response.Body, nil
}
