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

// dial opens a connection within the plugins' share of the process's descriptors.
func (f *fetcher) dial(ctx context.Context, network, address string) (net.Conn, error) {
	// Resolving a name and connecting each try IPv4 and IPv6 at once.
	const whileDialing = 2
	err := f.takeDescriptors(whileDialing)
	if err != nil {
		f.client.CloseIdleConnections()
		err = f.takeDescriptors(whileDialing)
	}
	if err != nil {
		return nil, err
	}
	dialer := net.Dialer{Timeout: 30 * time.Second, Control: f.checkSocket}
	conn, err := dialer.DialContext(ctx, network, address)
	if err != nil {
		f.releaseDescriptors(whileDialing)
		return nil, err
	}
	f.releaseDescriptors(whileDialing - 1)
	return &countedConn{Conn: conn, fetcher: f}, nil
}

// checkSocket sees the very address that is dialled, so a name can't resolve differently after the check.
func (f *fetcher) checkSocket(_, address string, socket syscall.RawConn) error {
	if at, err := netip.ParseAddrPort(address); err != nil || !f.rules.allowAddress(at) {
		return fmt.Errorf("%w: the address is not public, and allow.http does not name it", abi.CodeDenied)
	}
	return limits.PluginCeiling.Check(socket)
}

// takeDescriptors admits a pool while it holds no more than are left, so that one pool can't take them all.
func (f *fetcher) takeDescriptors(n int) error {
	held := int(f.descriptors.Add(int64(n))) - n
	if held > limits.Fetches.Free() {
		f.descriptors.Add(-int64(n))
		return fmt.Errorf("the pool has its share of connections, under the node's limit of %d open files",
			limits.Descriptors())
	}
	if err := limits.Fetches.Take(n); err != nil {
		f.descriptors.Add(-int64(n))
		return err
	}
	return nil
}

func (f *fetcher) releaseDescriptors(n int) {
	f.descriptors.Add(-int64(n))
	limits.Fetches.Release(n)
}

// countedConn gives its descriptor back to the share as it closes.
type countedConn struct {
	net.Conn
	fetcher *fetcher
	release sync.Once
}

func (c *countedConn) Close() error {
	err := c.Conn.Close()
	c.release.Do(func() { c.fetcher.releaseDescriptors(1) })
	return err
}
