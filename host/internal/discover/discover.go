// Package discover announces a node's peer address by mDNS, and finds those of
// others. Nothing that it finds is trusted: admission is the peer port's job.
package discover

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"strings"

	"github.com/hashicorp/mdns"
)

const (
	service = "_meshhost._tcp"
	// addressField is the TXT field with the advertised address, which may hold a name.
	addressField = "address="
)

// LAN is the network of a node's advertised address.
type LAN struct {
	// Address is the node's advertised peer address.
	Address string
	Logger  *slog.Logger
}

// Announce answers searches until stop is called.
func (l LAN) Announce(ctx context.Context) (stop func() error, err error) {
	at, err := locate(ctx, l.Address)
	if err != nil {
		return nil, err
	}
	name := "meshhost-" + strings.ToLower(rand.Text())
	zone, err := mdns.NewMDNSService(name, service, "", name+".local.", at.port, []net.IP{at.ip}, []string{addressField + l.Address})
	if err != nil {
		return nil, err
	}
	chatter := slog.NewLogLogger(l.Logger.Handler(), slog.LevelDebug) // it complains of every odd packet on the network
	server, err := mdns.NewServer(&mdns.Config{Zone: zone, Iface: at.via, Logger: chatter})
	if err != nil {
		return nil, fmt.Errorf("can't listen for mDNS on %s: %w", at, err)
	}
	return server.Shutdown, nil
}
