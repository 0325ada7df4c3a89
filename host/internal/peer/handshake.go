package peer

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"
)

const (
	protocol         = "meshhost-peer/1"
	handshakeTimeout = 5 * time.Second
	// stretchRounds makes each guess at a weak secret costly to someone whom a node dialled.
	stretchRounds = 100_000
)

// Identity is who a node says that it is.
type Identity struct {
	// Cluster and Node are empty for a node that asks to join.
	Cluster string `json:"cluster"`
	Node    uint64 `json:"node"`
	// Generation counts the node's starts. Run is random for each, which tells
	// copies of one data folder apart.
	Generation uint64 `json:"generation"`
	Run        string `json:"run"`
	Address    string `json:"address"`
	// Bootstrap is set by a node that has never been a member and waits to form a new cluster.
	// It is a digest of the addresses that are to form it.
	Bootstrap string `json:"bootstrap,omitempty"`
	// Key is proved by the TLS handshake.
	Key ed25519.PublicKey `json:"-"`
	// Removed is set by the Directory.
	Removed bool `json:"-"`
}

// Versions is the range of the peer protocol's versions that a node speaks. Two nodes
// use the newest that both do, so a release that keeps the one before can be rolled out.
type Versions struct {
	Oldest int `json:"oldest"`
	Newest int `json:"newest"`
}

// Newest is the latest version of the peer protocol that this release speaks.
const Newest = 2

var spoken = Versions{Oldest: 1, Newest: Newest}

// versions gives the range that this node offers. It leaves out those before the cluster's own,
// since a node that speaks no later one could not read the cluster's log.
func (m *Mesh) versions() Versions {
	ours := cmp.Or(m.config.Versions, spoken)
	if m.config.ClusterVersion != nil {
		ours.Oldest = max(ours.Oldest, m.config.ClusterVersion())
	}
	return ours
}

// check refuses a peer that has no version in common with this node, or that vet refuses.
// Otherwise it notes the version of a member.
func (m *Mesh) check(c *Conn, theirs Versions, lane Lane) *Refusal {
	ours := m.versions()
	version := min(ours.Newest, theirs.Newest)
	if version < max(ours.Oldest, theirs.Oldest) {
		return refuse(NoVersion, "the node at %s speaks versions %d to %d of the peer protocol, and the one at %s %d to %d; upgrade the older one, through a release that speaks both",
			m.Self().Address, ours.Oldest, ours.Newest, c.Peer.Address, theirs.Oldest, theirs.Newest)
	}
	if refusal := m.vet(c.Peer, lane); refusal != nil {
		return refusal
	}
	if c.Peer.Cluster == m.Self().Cluster {
		m.node(c.Peer.Node).version.Store(int64(version))
	}
	return nil
}

// Version gives the version last agreed on with a node, or 0. What is new in a version is sent only to nodes that have it.
func (m *Mesh) Version(id uint64) int {
	if id == m.Self().Node {
		return m.versions().Newest
	}
	return int(m.node(id).version.Load())
}

// hello is the first frame in each direction.
type hello struct {
	Identity
	Lane     Lane     `json:"lane"`
	Versions Versions `json:"versions"`
	// Target is the node that the dialler means, or 0 for any.
	Target  uint64   `json:"target,omitempty"`
	Proof   []byte   `json:"proof,omitempty"`
	Refusal *Refusal `json:"refusal,omitempty"`
}

func newTLSConfig(key ed25519.PrivateKey) (*tls.Config, error) {
	template := &x509.Certificate{NotAfter: time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		MinVersion:   tls.VersionTLS13,
		NextProtos:   []string{protocol},
		ClientAuth:   tls.RequireAnyClientCert,
		// There is no authority to check a certificate against. TLS proves that each
		// side holds its key, and the hello that it holds the cluster secret.
		InsecureSkipVerify:          true,
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}, nil
}

type stretchedSecret struct {
	secret string
	key    []byte
}

// lastStretched spares the work to the further nodes of a process, which usually share one secret.
var lastStretched atomic.Pointer[stretchedSecret]

func stretch(secret string) ([]byte, error) {
	if last := lastStretched.Load(); last != nil && last.secret == secret {
		return last.key, nil
	}
	key, err := pbkdf2.Key(sha256.New, secret, []byte(protocol), stretchRounds, sha256.Size)
	if err == nil {
		lastStretched.Store(&stretchedSecret{secret, key})
	}
	return key, err
}

// secure does the TLS handshake. It gives the other side's key, and the proofs of
// the secret that the dialler and the listener owe. These hold for this TLS
// session alone, so they can be neither replayed nor relayed.
func (m *Mesh) secure(c *Conn) (key ed25519.PublicKey, dialler, listener []byte, err error) {
	if err := c.tls.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return nil, nil, nil, err
	}
	if err := c.tls.Handshake(); err != nil {
		return nil, nil, nil, fmt.Errorf("no TLS 1.3 handshake of a meshhost peer: %w", err)
	}
	state := c.tls.ConnectionState()
	key, isEd25519 := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
	if !isEd25519 || state.NegotiatedProtocol != protocol {
		return nil, nil, nil, errors.New("it does not speak " + protocol)
	}
	session, exportErr := state.ExportKeyingMaterial("EXPERIMENTAL "+protocol, nil, 32)
	secret, err := m.secret()
	prove := func(role string) []byte {
		mac := hmac.New(sha256.New, secret)
		mac.Write(append([]byte(role), session...))
		return mac.Sum(nil)
	}
	return key, prove("dialler"), prove("listener"), cmp.Or(exportErr, err)
}

// dial opens a connection that the caller must close.
func (m *Mesh) dial(ctx context.Context, address string, target uint64, lane Lane) (*Conn, error) {
	dialer := net.Dialer{Timeout: handshakeTimeout}
	if ip := m.source(address); ip != nil {
		dialer.LocalAddr = &net.TCPAddr{IP: ip}
	}
	raw, err := m.config.Dial(ctx, &dialer, address)
	if err != nil {
		return nil, err
	}
	c := newConn(tls.Client(raw, m.tls))
	defer context.AfterFunc(ctx, c.Close)()
	if err := m.greet(c, target, lane); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// source makes a node that listens on one address dial from it too, which is
// what a firewall between nodes expects.
func (m *Mesh) source(address string) net.IP {
	host, _, _ := net.SplitHostPort(address)
	to := net.ParseIP(host)
	if to == nil || m.bound == nil || m.bound.IsUnspecified() || (to.To4() == nil) != (m.bound.To4() == nil) || to.IsLoopback() != m.bound.IsLoopback() {
		return nil
	}
	return m.bound
}

func (m *Mesh) greet(c *Conn, target uint64, lane Lane) error {
	key, mine, theirs, err := m.secure(c)
	if err != nil {
		return err
	}
	if err := c.writeJSON(hello{Identity: m.Self(), Versions: m.versions(), Lane: lane, Target: target, Proof: mine}); err != nil {
		return err
	}
	var answer hello
	if err := c.readJSON(maxHelloSize, &answer); err != nil {
		return err
	}
	// No other refusal is believed without a proof, as some stop this node.
	if !hmac.Equal(answer.Proof, theirs) {
		return errWrongSecret
	}
	c.Peer, c.Peer.Key = answer.Identity, key
	if answer.Refusal != nil {
		answer.Refusal.by = c.Peer
		return answer.Refusal
	}
	if refusal := m.check(c, answer.Versions, lane); refusal != nil {
		return errors.New(refusal.Message) // it is not this node that is refused
	}
	return c.tls.SetDeadline(time.Time{})
}

// admit is the listener's side of greet.
func (m *Mesh) admit(c *Conn) (Lane, error) {
	key, theirs, mine, err := m.secure(c)
	if err != nil {
		return 0, err
	}
	var greeting hello
	if err := c.readJSON(maxHelloSize, &greeting); err != nil {
		return 0, err
	}
	c.Peer, c.Peer.Key = greeting.Identity, key
	self := m.Self()
	answer := hello{Identity: self, Versions: m.versions(), Proof: mine}
	switch {
	case !hmac.Equal(greeting.Proof, theirs):
		answer = hello{Refusal: errWrongSecret}
	case !m.serving.Load():
		answer.Refusal = refuse(NotReady, "the node at %s is still starting", self.Address)
	case greeting.Lane < Probes || greeting.Lane > Requests:
		answer.Refusal = refuse(WrongNode, "there is no lane %d", greeting.Lane)
	case greeting.Target != 0 && greeting.Target != self.Node && greeting.Cluster == self.Cluster:
		answer.Refusal = refuse(WrongNode, "the node at %s is node %d, not node %d", self.Address, self.Node, greeting.Target)
	default:
		answer.Refusal = m.check(c, greeting.Versions, greeting.Lane)
		if greeting.Target != 0 && greeting.Cluster != self.Cluster && m.config.Claimed != nil {
			m.config.Claimed(greeting.Target, c.Peer)
		}
	}
	err = c.writeJSON(answer)
	if answer.Refusal != nil {
		return 0, answer.Refusal
	}
	return greeting.Lane, cmp.Or(err, c.tls.SetDeadline(time.Time{}))
}
