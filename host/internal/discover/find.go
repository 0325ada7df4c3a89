package discover

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/net/ipv4"
)

const (
	serviceName = service + ".local."
	// window is how long a search listens. Nodes answer at once.
	window = 500 * time.Millisecond
	// maxFound has room for several full clusters on one network.
	maxFound = 128
)

var group = &net.UDPAddr{IP: net.IPv4(224, 0, 0, 251), Port: 5353}

// Find gives the peer addresses of the other nodes that answer one search. It
// fails if there are none.
func (l LAN) Find(ctx context.Context) ([]string, error) {
	at, err := locate(ctx, l.Address)
	if err != nil {
		return nil, err
	}
	var found []string
	err = query(ctx, at.via, func(packet []byte) {
		for _, address := range peerAddresses(packet) {
			if address != l.Address && len(found) < maxFound && !slices.Contains(found, address) {
				found = append(found, address)
			}
		}
	})
	if err != nil {
		return nil, fmt.Errorf("can't search by mDNS on %s: %w", at, err)
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("mDNS found no node on %s; a cluster's first node is started with --mdns and no --join", at)
	}
	return found, nil
}

// query is the one-shot query of RFC 6762, whose answers come by unicast. Package
// mdns has a client, but it can't start on a machine without a default route.
func query(ctx context.Context, via *net.Interface, answer func(packet []byte)) error {
	conn, err := net.ListenUDP("udp4", nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	if via != nil {
		if err := ipv4.NewPacketConn(conn).SetMulticastInterface(via); err != nil {
			return err
		}
	}
	question := new(dns.Msg).SetQuestion(serviceName, dns.TypePTR)
	question.RecursionDesired = false
	packet, err := question.Pack()
	if err == nil {
		_, err = conn.WriteTo(packet, group)
	}
	if err != nil {
		return err
	}
	listening, cancel := context.WithTimeout(ctx, window)
	defer cancel()
	context.AfterFunc(listening, func() { _ = conn.Close() }) // which ends the read
	for buffer := make([]byte, dns.MaxMsgSize); ; {
		size, err := conn.Read(buffer)
		if errors.Is(err, net.ErrClosed) {
			return ctx.Err()
		} else if err != nil {
			return err
		}
		answer(buffer[:size])
	}
}

// peerAddresses gives the well-formed addresses of nodes in an answer, and ignores all else.
func peerAddresses(packet []byte) (addresses []string) {
	var message dns.Msg
	if message.Unpack(packet) != nil {
		return nil
	}
	for _, record := range slices.Concat(message.Answer, message.Extra) {
		text, ok := record.(*dns.TXT)
		if !ok || !dns.IsSubDomain(serviceName, text.Hdr.Name) {
			continue
		}
		for _, field := range text.Txt {
			address, named := strings.CutPrefix(field, addressField)
			if _, _, err := split(address); named && err == nil {
				addresses = append(addresses, address)
			}
		}
	}
	return addresses
}
