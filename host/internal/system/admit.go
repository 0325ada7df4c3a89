package system

import (
	"context"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// maxRequests bounds the calls that a node has under way at one container on behalf of tokens and
	// pools. It is far below the size of a mailbox, so the service's own calls never wait behind many.
	maxRequests = 128
	// admissionWait is how long such a call waits for its user's share.
	admissionWait = 30 * time.Second
)

type userKey struct{}

// OnBehalfOf gives a context whose Funcs count towards the share of a user, which is a token or a pool.
func OnBehalfOf(ctx context.Context, user string) context.Context {
	return context.WithValue(ctx, userKey{}, user)
}

// admit waits until the context's user, if it has one, may make another call.
func (c *Container) admit(ctx context.Context) (done func(), err error) {
	user, named := ctx.Value(userKey{}).(string)
	if !named {
		return func() {}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, admissionWait)
	defer cancel()
	if err := c.requests.Take(ctx, user, 1); err != nil {
		return nil, wire.Errorf(wire.Overloaded, "%s has its share of the %d requests that %s takes at once; try again shortly",
			user, maxRequests, c.name)
	}
	return func() { c.requests.Release(user, 1) }, nil
}
