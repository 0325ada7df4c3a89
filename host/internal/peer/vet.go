package peer

import (
	"fmt"
)

// Reason is why a node turned another away.
type Reason string

// The reasons.
const (
	WrongSecret  Reason = "wrong_secret"
	OtherCluster Reason = "other_cluster"
	// WrongNode means that an address has passed to another node.
	WrongNode Reason = "wrong_node"
	NotReady  Reason = "not_ready"
	// Running means that another run of the same node still seems to be there.
	Running Reason = "running"
	// Superseded means that a later run of the same node has been seen.
	Superseded Reason = "superseded"
	Removed    Reason = "removed"
	NoVersion  Reason = "no_version"
)

// Refusal is the answer of a node that would not have the connection.
type Refusal struct {
	Reason  Reason `json:"reason"`
	Message string `json:"message"`

	by Identity // the node that refused
}

func (r *Refusal) Error() string { return r.Message }

func refuse(reason Reason, format string, args ...any) *Refusal {
	return &Refusal{Reason: reason, Message: fmt.Sprintf(format, args...)}
}

var errWrongSecret = refuse(WrongSecret, "wrong cluster secret: the two nodes don't hold the same one")

// ErrRemoved is the answer to a node that is no longer a member.
func ErrRemoved(id uint64) *Refusal {
	return refuse(Removed, "node %d was removed from the cluster; to join again as a new node, start it on a new data folder", id)
}

// RunningWindow is for how long after its last frame a connected run counts as present.
const RunningWindow = 3 * keepAlive

// vet judges a peer that has proved the secret, and remembers one that links up.
func (m *Mesh) vet(id Identity, lane Lane) *Refusal {
	self := m.Self()
	switch {
	case lane == Requests && (id.Node == 0 || self.Node == 0):
		return nil
	case id.Cluster != self.Cluster || id.Node == 0:
		return refuse(OtherCluster, "the node at %s belongs to another cluster (%s) than the one at %s (%s)",
			id.Address, id.Cluster, self.Address, self.Cluster)
	case m.config.Directory(id.Node).Removed:
		return ErrRemoved(id.Node)
	case id.Node == self.Node && id.Run == self.Run:
		return refuse(WrongNode, "the address leads to this node itself")
	case id.Node == self.Node:
		return refuse(Running, "node %d already runs at %s, so this data folder is a copy of its own; start a new node on another folder", self.Node, self.Address)
	}
	known, n := m.Lookup(id.Node), m.node(id.Node)
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case known.Key != nil && !known.Key.Equal(id.Key):
		return refuse(WrongNode, "the node at %s does not hold the key of node %d", id.Address, id.Node)
	case id.Run == known.Run:
	case id.Generation >= known.Generation && n.connected() && n.silence() < RunningWindow:
		return refuse(Running, "node %d already runs at %s, so this data folder is a copy of its own; start a new node on another folder", id.Node, known.Address)
	case id.Generation <= known.Generation:
		return refuse(Superseded, "node %d has since been started from another copy of this data folder, at %s; run the node from that copy, or start a new node on another folder", id.Node, known.Address)
	}
	// A request may come from a start that is then given up, so it proves no run.
	if lane != Requests {
		n.identity = id
	}
	return nil
}

// Lookup gives the latest that is known of a node, from the directory or from the node itself.
func (m *Mesh) Lookup(id uint64) Identity {
	listed, n := m.config.Directory(id), m.node(id)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.identity.Node == 0 || listed.Generation > n.identity.Generation {
		return listed
	}
	return n.identity
}

// Learn notes where a peer that answered a request can be reached. A Mesh that serves links to it.
func (m *Mesh) Learn(id Identity) {
	if m.serving.Load() {
		defer m.Connect(id.Node)
	}
	n := m.node(id.Node)
	n.mu.Lock()
	defer n.mu.Unlock()
	if id.Generation >= n.identity.Generation {
		n.identity = id
	}
}
