package grant

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/limits"
)

// dial opens a connection within the pool's share of the process's descriptors.
func (f *fetcher) dial(ctx context.Context, network, address string) (net.Conn, error) {
	// Resolving a name and connecting each try IPv4 and IPv6 at once.
	const whileDialing = 2
	err := limits.Plugins.TakeFor(f.pool, whileDialing)
	if err != nil {
		f.client.CloseIdleConnections()
		err = limits.Plugins.TakeFor(f.pool, whileDialing)
	}
	if err != nil {
		return nil, err
	}
	dialer := net.Dialer{Timeout: 30 * time.Second, Control: f.checkSocket}
	conn, err := dialer.DialContext(ctx, network, address)
	if err != nil {
		limits.Plugins.ReleaseFor(f.pool, whileDialing)
		return nil, err
	}
	limits.Plugins.ReleaseFor(f.pool, whileDialing-1)
	return &countedConn{Conn: conn, pool: f.pool}, nil
}

// checkSocket sees the very address that is dialled, so a name can't resolve differently after the check.
func (f *fetcher) checkSocket(_, address string, socket syscall.RawConn) error {
	if at, err := netip.ParseAddrPort(address); err != nil || !f.rules.allowAddress(at) {
		return fmt.Errorf("%w: the address is not public, and allow.http does not name it", abi.CodeDenied)
	}
	return limits.PluginCeiling.Check(socket)
}

// countedConn gives its descriptor back to the share as it closes.
type countedConn struct {
	net.Conn
	pool    string
	release sync.Once
}

func (c *countedConn) Close() error {
	err := c.Conn.Close()
	c.release.Do(func() { limits.Plugins.ReleaseFor(c.pool, 1) })
	return err
}
