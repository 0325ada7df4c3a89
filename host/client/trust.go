package client

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Trust is the body of /v1/trust.
type Trust = wire.Trust

// Trust lists the keys whose signatures admit a module.
func (c *Client) Trust(ctx context.Context) (Trust, error) {
	return fetch[Trust](ctx, c, http.MethodGet, "/v1/trust", nil)
}

// PutTrust replaces them. Keys must not be nil: an empty list admits every module.
func (c *Client) PutTrust(ctx context.Context, trust Trust) (Trust, error) {
	body, err := json.Marshal(trust)
	if err != nil {
		return Trust{}, err
	}
	return fetch[Trust](ctx, c, http.MethodPut, "/v1/trust", body)
}
