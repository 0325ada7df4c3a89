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

// contacts gives the ways to other nodes that the join setting names.
func (n *Node) contacts() (c cluster.Contacts) {
	c.Named = slices.DeleteFunc(slices.Clone(n.config.Join), func(a string) bool { return a == joinByMDNS || a == n.PeerAddress() })
	if slices.Contains(n.config.Join, joinByMDNS) {
		c.Search = n.lan().Find
	}
	return c
}

// startDiscovery announces a member and has it seek peers that move, as far as
// the settings ask. A member that can't announce itself still serves.
func (n *Node) startDiscovery(ctx context.Context, m membership) {
	search := n.contacts().Search
	if !n.config.MDNS && search == nil {
		return
	}
	if stop, err := n.lan().Announce(ctx); err != nil {
		n.config.Logger.Warn("other nodes won't find this one by mDNS", "error", err)
	} else {
		n.onClose("mDNS", stop)
	}
	if search == nil {
		return
	}
	n.background("seeking", func(ctx context.Context) { cluster.Seek(ctx, m.mesh, m.control.Catalog, search) })
}
