package host

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/cluster"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
)

// membership is a node that knows who it is, with its groups open and its peers not yet let in.
type membership struct {
	identity
	mesh    *peer.Mesh
	groups  *replica.Set
	control control.Group
	secret  string
	// joining marks a node that was just admitted, and answered counts the peers that greeted another.
	joining  bool
	answered int
}

// secret gives the configured secret, else the data folder's, else fallback, which it keeps there.
func secret(dir *datadir.Dir, file, configured, fallback string) (string, error) {
	if configured != "" || dir == nil {
		return cmp.Or(configured, fallback), nil
	}
	return dir.Secret(file, fallback)
}

// listenForPeers gives no listener to a node without a peer port.
func (n *Node) listenForPeers() (listener net.Listener, advertised string, err error) {
	config := n.config
	if config.PeerListen == "" {
		return nil, "", nil
	}
	listener, err = n.platform.Listen("tcp", config.PeerListen)
	if err != nil && config.anyPeerPort && config.Advertise == "" {
		config.Logger.Warn("the default peer port is taken, so the node takes a free one", "error", err)
		listener, err = n.platform.Listen("tcp", "127.0.0.1:0")
	}
	if err != nil {
		return nil, "", fmt.Errorf("can't listen for peers on %s: %w", config.PeerListen, err)
	}
	return listener, cmp.Or(config.Advertise, listener.Addr().String()), nil
}

// enter founds a cluster, joins one, or comes back to one. A start that the
// cluster refuses is not counted, so trying again changes nothing.
func (n *Node) enter(ctx context.Context, dir *datadir.Dir, db store.Store) (m membership, err error) {
	config := n.config
	if m.identity, err = readIdentity(db); err != nil {
		return m, err
	}
	if m.joining = m.Node == 0 && len(config.Join)+len(n.formerPeers) > 0; m.Node == 0 && !m.joining {
		m.Cluster, m.Node, m.DataGroups, m.Replicas = rand.Text(), 1, config.DataGroups, config.Replicas
	}
	machine := &control.Machine{}
	if err := n.openMesh(&m, dir, machine); err != nil {
		return m, err
	}
	token := datadir.NewSecret()
	if m.joining {
		if token, err = n.join(ctx, &m, db); err != nil {
			return m, err
		}
	}
	if m.Node == 1 && (m.DataGroups != config.DataGroups || m.Replicas != config.Replicas) {
		config.Logger.Warn("data_groups and replicas count only when a cluster is made, so the settings are ignored", "data_groups", m.DataGroups, "replicas", m.Replicas)
	}
	if m.Generation == 1 { // before the groups store anything under this id
		if err := m.save(db); err != nil {
			return m, err
		}
	}
	if token, err = secret(dir, "token", config.Token, token); err != nil {
		return m, err
	}
	n.token.Store(token)

	machines := append([]replica.Machine{machine}, slices.Repeat([]replica.Machine{pool.Machine{}}, m.DataGroups)...)
	m.groups, err = replica.Open(replica.Config{
		Store: db, Node: m.Node, Generation: m.Generation, Machines: machines, Transport: cluster.Transport{Mesh: m.mesh}, Logger: config.Logger,
	})
	if err != nil {
		return m, err
	}
	n.onClose("storage", m.groups.Close)
	m.control = control.Group{Group: m.groups.Group(0), Machine: machine}
	if m.Generation == 1 {
		return m, nil
	}
	members := machine.Catalog().Present()
	if config.PeerListen == "" && (len(members) > 1 || len(members) == 0 && m.Node > 1) {
		return m, fmt.Errorf("this is node %d of a cluster, so it needs peer_listen", m.Node)
	}
	if m.answered, err = cluster.Greet(ctx, m.mesh, members, n.contacts()); err != nil {
		return m, err
	}
	return m, m.save(db)
}

func (n *Node) openMesh(m *membership, dir *datadir.Dir, machine *control.Machine) (err error) {
	config, fallback, founds := n.config, "", m.Node == 1 && m.Generation == 1
	if m.Node == 1 {
		fallback = datadir.NewSecret()
	}
	if m.secret, err = secret(dir, "cluster-secret", config.ClusterSecret, fallback); err != nil {
		return err
	} else if m.secret == "" {
		return errors.New("the cluster secret is missing: set MESHHOST_CLUSTER_SECRET to what `meshhost cluster secret` prints on a running node")
	}
	listener, advertised, err := n.listenForPeers()
	if err != nil {
		return err
	}
	n.peerAddress.Store(advertised)
	m.mesh, err = peer.New(peer.Config{
		Listener: listener, Dial: n.platform.Dial, Disturb: n.platform.Disturb, Key: ed25519.NewKeyFromSeed(m.Seed), Secret: m.secret,
		Self:      peer.Identity{Cluster: m.Cluster, Node: m.Node, Generation: m.Generation, Run: rand.Text(), Address: advertised},
		Claimed:   func(as uint64, by string) { n.noticeClaim(dir, founds, machine.Catalog(), as, by) },
		Directory: cluster.Directory(machine.Catalog), Superseded: n.fail, HoldFor: time.Duration(config.RetryTimeout), Logger: config.Logger,
	})
	if err == nil {
		n.onClose("peers", m.mesh.Close)
	}
	return err
}

// join gives the token of the node that admitted this one.
func (n *Node) join(ctx context.Context, m *membership, db store.Store) (token string, err error) {
	// The key is kept first, so that a node which misses the answer gets the same id again.
	if err := (identity{Seed: m.Seed}).save(db); err != nil {
		return "", err
	}
	self, contacts := m.mesh.Self(), n.contacts()
	contacts.Named = append(contacts.Named, n.formerPeers...)
	if len(contacts.Named) == 0 && contacts.Search == nil {
		return "", fmt.Errorf("join names only this node's own address, %s; start a cluster's first node without it", self.Address)
	}
	welcome, err := cluster.Join(ctx, m.mesh, contacts, cluster.Application{Labels: n.config.Labels, Replaces: n.former}, time.Duration(n.config.JoinTimeout))
	if err != nil {
		return "", err
	}
	m.Cluster, m.Node, m.DataGroups = welcome.Cluster, welcome.Node, welcome.DataGroups
	self.Cluster, self.Node = m.Cluster, m.Node
	m.mesh.SetSelf(self)
	n.config.Logger.Info("admitted to the cluster; catching up", "node", m.Node)
	return welcome.Token, nil
}
