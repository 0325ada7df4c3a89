package discover

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
)

// place is where on the machine's networks an address is.
type place struct {
	ip   net.IP
	port int
	// via is the interface that has ip, or nil for the system's choice.
	via *net.Interface
}

func locate(ctx context.Context, address string) (place, error) {
	host, port, err := split(address)
	var ips []net.IP
	if err == nil {
		ips, err = net.DefaultResolver.LookupIP(ctx, "ip", host)
	}
	if err != nil {
		return place{}, fmt.Errorf("mDNS can't tell the network of %s: %w", address, err)
	}
	interfaces, _ := net.Interfaces() // without a list, the system chooses
	for _, ip := range ips {
		if i := slices.IndexFunc(interfaces, func(i net.Interface) bool { return has(i, ip) }); i >= 0 {
			return place{ip, port, &interfaces[i]}, nil
		}
	}
	return place{ips[0], port, nil}, nil
}

func split(address string) (host string, port int, err error) {
	host, text, err := net.SplitHostPort(address)
	if port, _ = strconv.Atoi(text); err != nil || host == "" || port < 1 || port > 65535 {
		return "", 0, errors.New("it is not a host and a port")
	}
	return host, port, nil
}

func has(i net.Interface, ip net.IP) bool {
	if ip.IsLoopback() {
		return i.Flags&net.FlagLoopback != 0
	}
	addresses, _ := i.Addrs() // an interface that has just gone has none
	return slices.ContainsFunc(addresses, func(a net.Addr) bool {
		network, ok := a.(*net.IPNet)
		return ok && network.IP.Equal(ip)
	})
}

func (p place) String() string {
	switch {
	case p.via == nil:
		return "the default interface"
	case p.ip.IsLoopback():
		return p.via.Name + " (this machine only, as the node's peer address is a loopback one)"
	}
	return p.via.Name
}
