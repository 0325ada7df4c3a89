package wire

// NodeState is the failure detector's verdict on a node.
type NodeState string

// The verdicts, in the order in which a silent node passes through them.
const (
	NodeAlive       NodeState = "alive"
	NodeProbeFailed NodeState = "probe_failed"
	NodeSuspected   NodeState = "suspected"
	NodeDead        NodeState = "dead"
)

// Lost reports whether the node has answered neither directly nor through others.
func (s NodeState) Lost() bool { return s == NodeSuspected || s == NodeDead }

// Cluster is the body of GET /v1/cluster: the cluster as one node sees it.
type Cluster struct {
	Self uint64 `json:"self"`
	// Leader is the live node with the lowest id, which plans recovery.
	Leader     uint64 `json:"leader"`
	Generation uint64 `json:"generation"`
	// Fenced says that the node has lost most of the others.
	Fenced bool   `json:"fenced"`
	Nodes  []Node `json:"nodes"`
}

// Node is a member of a Cluster.
type Node struct {
	ID      uint64            `json:"id"`
	Address string            `json:"address"`
	Labels  map[string]string `json:"labels"`
	State   NodeState         `json:"state"`
	// Joining says that the node is still catching up, and owns nothing yet.
	Joining    bool `json:"joining,omitempty"`
	Containers int  `json:"containers"`
	// Replicas counts the data groups that it holds.
	Replicas int  `json:"replicas"`
	Draining bool `json:"draining,omitempty"`
	// Release is its version of meshhost, and Protocol that of the peer protocol which this node speaks with it.
	Release  string `json:"release"`
	Protocol int    `json:"protocol"`
}

// ClusterSecret is the body of GET /v1/cluster/secret.
type ClusterSecret struct {
	Secret string `json:"secret"`
}

// FanOut is the reply to a range or broadcast call that no aggregate callback folded.
type FanOut struct {
	Results []Result `json:"results"`
}

// Result is one container's part of a FanOut. It has Output, or OutputBase64 if
// that is not UTF-8, or Error.
type Result struct {
	Container    int     `json:"container"`
	Node         uint64  `json:"node"`
	Output       *string `json:"output,omitempty"`
	OutputBase64 []byte  `json:"output_base64,omitempty"`
	Error        *Error  `json:"error,omitempty"`
}

// Migration is the body of a request to move a container.
type Migration struct {
	Node int64 `json:"node" yaml:"node"`
}

// Layout is the body of GET /v1/cluster/layout.
type Layout struct {
	Replicas int `json:"replicas"`
	// Balanced says that no replica or container is due to move.
	Balanced bool        `json:"balanced"`
	Groups   []Group     `json:"groups"`
	Leaving  []Departure `json:"leaving"`
}

// Group is a Raft group. Number 0 is the control group.
type Group struct {
	Number int      `json:"number"`
	Voters []uint64 `json:"voters"`
	Wanted []uint64 `json:"wanted"`
	// Leader is known only to the nodes that hold it.
	Leader     uint64 `json:"leader,omitempty"`
	Containers int    `json:"containers"`
}

// Departure is what a node that is being drained or removed still has.
type Departure struct {
	Node       uint64 `json:"node"`
	Removing   bool   `json:"removing"`
	Containers int    `json:"containers"`
	Replicas   int    `json:"replicas"`
	// Drained says that it has only the replicas that no other node can take.
	Drained bool `json:"drained"`
}

// Growth is the body of POST /v1/cluster/groups.
type Growth struct {
	DataGroups int `json:"data_groups"`
}
