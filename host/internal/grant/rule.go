package grant

import (
	"net"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// rule is one entry of allow.http: a pattern of names, or a network.
type rule struct {
	pattern string
	network netip.Prefix
	port    uint16 // 0 for any
}

type rules []rule

var namePattern = regexp.MustCompile(`^[a-z0-9*_.-]{1,253}$`)

func parseRules(entries []string) (parsed rules, err error) {
	for _, entry := range entries {
		r, ok := parseRule(entry)
		if !ok || strings.Count(entry, "*") > 4 {
			return nil, wire.Errorf(wire.Invalid,
				"allow.http has %.80q; write a host, such as api.example.com, *.example.com or 10.0.0.5:8080, or a network, such as 10.0.0.0/8, with no scheme or path", entry)
		}
		parsed = append(parsed, r)
	}
	return parsed, nil
}

func parseRule(entry string) (r rule, ok bool) {
	host := strings.ToLower(strings.TrimSpace(entry))
	if network, err := netip.ParsePrefix(host); err == nil {
		return rule{network: network.Masked()}, true
	}
	if name, port, err := net.SplitHostPort(host); err == nil {
		number, err := strconv.ParseUint(port, 10, 16)
		if host, r.port = name, uint16(number); err != nil || number == 0 {
			return r, false
		}
	}
	if address, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		address = plain(address)
		r.network = netip.PrefixFrom(address, address.BitLen())
		return r, true
	}
	r.pattern = strings.TrimSuffix(host, ".")
	return r, namePattern.MatchString(r.pattern)
}

func plain(address netip.Addr) netip.Addr { return address.Unmap().WithZone("") }

func (r rule) hasPort(port uint16) bool { return r.port == 0 || r.port == port }

// allowHost judges the host of a URL, before anything is looked up.
func (all rules) allowHost(host string, port uint16) bool {
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	address, _ := netip.ParseAddr(host)
	return slices.ContainsFunc(all, func(r rule) bool {
		matches, _ := path.Match(r.pattern, host) // a pattern has no brackets to be malformed
		return r.hasPort(port) && (matches && host != "" || r.network.Contains(plain(address)))
	})
}

// allowAddress judges what a host turned out to be. No pattern reaches an address
// that is not public, or any name's owner could point it inside.
func (all rules) allowAddress(at netip.AddrPort) bool {
	address := plain(at.Addr())
	return isPublic(address) || slices.ContainsFunc(all, func(r rule) bool {
		return r.hasPort(at.Port()) && (r.network.Contains(address) || r.pattern == "localhost" && address.IsLoopback())
	})
}

// special is the ranges that netip takes for global, and that are local, shared,
// reserved, or a way to reach any IPv4 address.
var special = func() (networks []netip.Prefix) {
	for text := range strings.FieldsSeq("0.0.0.0/8 100.64.0.0/10 192.0.0.0/24 198.18.0.0/15 240.0.0.0/4 ::/96 64:ff9b::/32 2001::/32 2002::/16 fec0::/10") {
		networks = append(networks, netip.MustParsePrefix(text))
	}
	return networks
}()

func isPublic(address netip.Addr) bool {
	return address.IsGlobalUnicast() && !address.IsPrivate() && !slices.ContainsFunc(special, func(n netip.Prefix) bool { return n.Contains(address) })
}
