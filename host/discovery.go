package host

import (
	"context"
	"slices"

	"github.com/meshhost/meshhost/host/internal/cluster"
	"github.com/meshhost/meshhost/host/internal/discover"
)

// joinByMDNS stands among the addresses of Config.Join for those that mDNS finds.
const joinByMDNS = "mdns"

func (n *Node) lan() discover.LAN {
	return discover.LAN{Address: n.PeerAddress(), Logger: n.config.Logger}
}

// joinAddresses gives the distinct addresses of the join setting, in their order.
func (c Config) joinAddresses() (addresses []string) {
	for _, address := range c.Join {
		if address != joinByMDNS && !slices.Contains(addresses, address) {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

// contacts gives the ways to other nodes that the join setting names.
func (n *Node) contacts() (c cluster.Contacts) {
	c.Named = n.config.joinAddresses()
	if slices.Contains(n.config.Join, joinByMDNS) {
		c.Search = n.lan().Find
	}
	return c
}

func (n *Node) seeker(m membership) cluster.Seeker {
	return cluster.Seeker{Mesh: m.mesh, Catalog: m.control.Catalog, Contacts: n.contacts(), Logger: n.config.Logger}
}

// startDiscovery has a member seek peers that move, and announces it if the settings
// ask for that. A member that can't announce itself still serves.
func (n *Node) startDiscovery(ctx context.Context, m membership) {
	if n.PeerAddress() != "" {
		n.background("seeking", func(ctx context.Context) {
			if err := n.seeker(m).Seek(ctx); err != nil {
				n.fail(err)
			}
		})
	}
	if !n.config.MDNS && !slices.Contains(n.config.Join, joinByMDNS) {
		return
	}
	if stop, err := n.lan().Announce(ctx); err != nil {
		n.config.Logger.Warn("other nodes won't find this one by mDNS", "error", err)
	} else {
		n.onClose("mDNS", stop)
	}
}
