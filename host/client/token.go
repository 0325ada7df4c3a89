package client

import (
	"context"
	"net/http"
	"net/url"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// The bodies of the tokens' routes.
type (
	Scope     = wire.Scope
	Token     = wire.Token
	TokenList = wire.TokenList
	TokenSpec = wire.TokenSpec
)

// CreateToken makes a token. Its Secret is not to be had again.
func (c *Client) CreateToken(ctx context.Context, spec TokenSpec) (Token, error) {
	return post[Token](ctx, c, "/v1/tokens", spec)
}

// Tokens lists them, without their secrets.
func (c *Client) Tokens(ctx context.Context) (TokenList, error) {
	return fetch[TokenList](ctx, c, http.MethodGet, "/v1/tokens", nil)
}

// RevokeToken ends one, by name or id.
func (c *Client) RevokeToken(ctx context.Context, name string) error {
	_, err := c.manage(ctx, http.MethodDelete, "/v1/tokens/"+url.PathEscape(name), nil)
	return err
}
