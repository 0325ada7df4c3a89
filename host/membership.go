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
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// membership is a node that knows who it is, with its groups open and its peers not yet let in.
type membership struct {
	identity
	mesh    *peer.Mesh
	groups  *replica.Set
	control control.Group
	secret  string
	// record is the member file as this start found it.
	record *pb.Membership
	// joining marks a node that has just been through Join, and answered counts the peers that greeted another.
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

// enter founds a cluster, joins one, or comes back to one. A member's start that the
// cluster refuses is not counted, so trying again changes nothing.
func (n *Node) enter(ctx context.Context, dir *datadir.Dir, db store.Store, record *pb.Membership) (m membership, err error) {
	config := n.config
	m.record = record
	if m.identity, err = readIdentity(db); err != nil {
		return m, err
	}
	isNew := m.Node == 0
	m.joining = isNew && len(config.Join)+len(record.GetPeers()) > 0
	if m.joining {
		retireID(record) // in case the store was deleted whole
	} else if isNew {
		m.becomeFounder(config)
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
	if isNew { // before the groups store anything under this id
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
		Store: db, Node: m.Node, Generation: m.Generation, Machines: machines, Transport: cluster.Transport{Mesh: m.mesh},
		OnElected: n.platform.OnElected, Logger: config.Logger,
	})
	if err != nil {
		return m, err
	}
	n.onClose("storage", m.groups.Close)
	m.control = control.Group{Group: m.groups.Group(0), Machine: machine}
	if isNew {
		return m, nil
	}
	members := machine.Catalog().Present()
	if config.PeerListen == "" && (len(members) > 1 || len(members) == 0 && m.Node > 1) {
		return m, fmt.Errorf("this is node %d of a cluster, so it needs peer_listen", m.Node)
	}
	if m.answered, err = n.seeker(m).Greet(ctx); err != nil {
		return m, err
	}
	return m, m.save(db)
}

func (i *identity) becomeFounder(config Config) {
	i.Cluster, i.Node = rand.Text(), 1
	i.DataGroups, i.Replicas = config.DataGroups, config.Replicas
}

func (n *Node) openMesh(m *membership, dir *datadir.Dir, machine *control.Machine) (err error) {
	config, fallback := n.config, ""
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
	self := peer.Identity{Cluster: m.Cluster, Node: m.Node, Generation: m.Generation, Run: rand.Text(), Address: advertised}
	if m.joining && config.BootstrapExpect > 0 && len(m.record.GetPeers()) == 0 {
		self.Bootstrap = cluster.BootstrapDigest(config.joinAddresses())
	}
	m.mesh, err = peer.New(peer.Config{
		Listener: listener, Dial: n.platform.Dial, Disturb: n.platform.Disturb, Key: ed25519.NewKeyFromSeed(m.Seed), Secret: m.secret, Self: self,
		Claimed:        func(as uint64, by peer.Identity) { n.noticeClaim(dir, machine.Catalog(), as, by) },
		ClusterVersion: func() int { return machine.Catalog().Protocol() },
		Dead: func(node uint64) bool {
			member := machine.Catalog().Member(node)
			return member != nil && member.Dead
		},
		Directory: cluster.Directory(machine.Catalog), Superseded: n.fail, HoldFor: time.Duration(config.RetryTimeout), Logger: config.Logger,
	})
	if err == nil {
		n.onClose("peers", m.mesh.Close)
	}
	return err
}

// join gives the node its cluster and its id, and the token of the node that admitted it.
func (n *Node) join(ctx context.Context, m *membership, db store.Store) (token string, err error) {
	// The key is kept first, so that a node which misses the answer gets the same id again. The
	// start is counted too, or a peer that knows of the earlier attempt would take this one for a copy.
	if err := (identity{Seed: m.Seed, Generation: m.Generation}).save(db); err != nil {
		return "", err
	}
	joiner, err := n.joiner(m)
	if err != nil {
		return "", err
	}
	welcome, err := joiner.Join(ctx)
	switch {
	case errors.Is(err, cluster.ErrFounder):
		m.becomeFounder(n.config)
		token = datadir.NewSecret()
		n.config.Logger.Info("all of the expected nodes are there and new, so this one founds the cluster")
	case wire.CodeOf(err) == wire.Conflict:
		// The key belongs to an id that has since been removed. Nothing was stored under it.
		err = fmt.Errorf("%w; the next start joins under a new key", err)
		return "", errors.Join(err, identity{}.save(db))
	case err != nil:
		return "", err
	default:
		m.Cluster, m.Node, m.DataGroups = welcome.Cluster, welcome.Node, welcome.DataGroups
		token = welcome.Token
		n.config.Logger.Info("admitted to the cluster; catching up", "node", m.Node)
	}
	self := m.mesh.Self()
	self.Cluster, self.Node, self.Bootstrap = m.Cluster, m.Node, ""
	m.mesh.SetSelf(self)
	return token, nil
}

func (n *Node) joiner(m *membership) (cluster.Joiner, error) {
	joiner := cluster.Joiner{
		Mesh: m.mesh, Contacts: n.contacts(), Cluster: m.record.GetCluster(),
		Application: cluster.Application{Labels: n.config.Labels}, Logger: n.config.Logger,
	}
	if former := m.record.GetFormerNodes(); len(former) > 0 {
		joiner.Application.Replaces = former[len(former)-1]
	}
	for _, address := range m.record.GetPeers() {
		if !slices.Contains(joiner.Contacts.Named, address) {
			joiner.Contacts.Named = append(joiner.Contacts.Named, address)
		}
	}
	// A time limit shows a new node's typing errors. Any other node knows that its peers will come.
	if n.config.BootstrapExpect > 0 || len(m.record.GetPeers()) > 0 {
		return joiner, nil
	}
	joiner.Timeout = time.Duration(n.config.JoinTimeout)
	isOther := func(address string) bool { return address != n.PeerAddress() }
	if !slices.ContainsFunc(n.config.Join, isOther) {
		return joiner, fmt.Errorf("join names only this node's own address, %s; start a cluster's first node without it", n.PeerAddress())
	}
	return joiner, nil
}
