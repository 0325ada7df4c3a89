package wire

import "time"

// Scope is a kind of thing that a token may do.
type Scope string

// The scopes. Admin has all the others, and Deploy has Read.
const (
	ScopeAdmin  Scope = "admin"
	ScopeDeploy Scope = "deploy"
	ScopeCall   Scope = "call"
	ScopeRead   Scope = "read"
	ScopeAgent  Scope = "agent"
)

// TokenSpec is the body of POST /v1/tokens.
type TokenSpec struct {
	Name   string  `json:"name"`
	Scopes []Scope `json:"scopes"`
	// Pools ties the token to some, by name or by a start that ends in *.
	Pools []string `json:"pools,omitempty"`
	// TTL is for how long it holds; 0 means until it is revoked.
	TTL Duration `json:"ttl,omitempty"`
}

// Token describes one. Secret is given once, when it is made.
type Token struct {
	ID string `json:"id"`
	TokenSpec
	Created time.Time `json:"created"`
	Secret  string    `json:"token,omitempty"`
}

// TokenList is the body of GET /v1/tokens.
type TokenList struct {
	Tokens []Token `json:"tokens"`
}
