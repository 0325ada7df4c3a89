package wire

import (
	"encoding/json"
	"time"
)

// AgentHealth goes by the time since an agent's last heartbeat.
type AgentHealth string

// The states of an agent, in the order in which a silent one passes through them.
const (
	AgentActive  AgentHealth = "active"
	AgentStale   AgentHealth = "stale"
	AgentOffline AgentHealth = "offline"
)

// Capabilities is what an agent says it can do.
type Capabilities struct {
	Skills     []string `json:"skills"`
	MCPServers []string `json:"mcp_servers"`
	GoalsCount int      `json:"goals_count"`
	Mode       string   `json:"mode"`
}

// AgentInfo is what a registration and a heartbeat both tell.
type AgentInfo struct {
	ID            string `json:"agent_id"`
	Hostname      string `json:"hostname"`
	IP            string `json:"ip"`
	Port          int    `json:"port"`
	SidecarPeerID string `json:"sidecar_peer_id"`
	Status        string `json:"status"`
	Mode          string `json:"mode"`
}

// Registration is the body of POST /api/registry/agents.
type Registration struct {
	AgentInfo
	Capabilities Capabilities `json:"capabilities"`
}

// Agent is one as the registry knows it.
type Agent struct {
	Registration
	Health        AgentHealth `json:"health"`
	RegisteredAt  time.Time   `json:"registered_at"`
	LastHeartbeat time.Time   `json:"last_heartbeat"`
}

// Heartbeat is the body of POST /api/hub/heartbeat. What it leaves out stays as it was.
type Heartbeat struct {
	AgentInfo
	GoalsCount *int     `json:"goals_count,omitempty"`
	SkillNames []string `json:"skill_names"`
	// MaxTasks is the most that the reply may hand over.
	MaxTasks *int `json:"max_tasks,omitempty"`
}

// Ack is the reply of a registry route that has nothing else to say.
type Ack struct {
	Status string `json:"status"`
}

// Work is the reply to a heartbeat.
type Work struct {
	Ack
	PendingTasks []Task `json:"pending_tasks"`
}

// TaskState is where a task is in its life.
type TaskState string

// The states of a task. The last two are final.
const (
	TaskPending   TaskState = "pending"
	TaskAssigned  TaskState = "assigned"
	TaskCompleted TaskState = "completed"
	TaskFailed    TaskState = "failed"
)

// Finished reports whether the state is final.
func (s TaskState) Finished() bool { return s == TaskCompleted || s == TaskFailed }

// Check refuses an unknown state.
func (s TaskState) Check() error {
	if s != TaskPending && s != TaskAssigned && !s.Finished() {
		return Errorf(Invalid, "state is %.40q; it must be pending, assigned, completed or failed", s)
	}
	return nil
}

// TaskSpec is the body of POST /api/hub/tasks.
type TaskSpec struct {
	Skill   string          `json:"skill"`
	Target  string          `json:"target_agent_id"`
	Source  string          `json:"source_agent_id"`
	Payload json.RawMessage `json:"payload,omitempty"`
	// TTL is in seconds.
	TTL *int64 `json:"ttl,omitempty"`
	// Key is that of the call, if a pool takes the task.
	Key string `json:"key,omitempty"`
}

// TaskID is the reply to a TaskSpec.
type TaskID struct {
	ID string `json:"task_id"`
}

// Outcome is what became of a task.
type Outcome struct {
	State  TaskState `json:"state"`
	Result string    `json:"result"`
	Error  string    `json:"error"`
	// ResultBase64 is a pool's reply that is not UTF-8.
	ResultBase64 []byte `json:"result_base64,omitempty"`
}

// Task is one as the hub knows it. Its times are Unix seconds.
type Task struct {
	ID string `json:"id"`
	TaskSpec
	Outcome
	Assignee  string  `json:"assigned_agent_id"`
	CreatedAt float64 `json:"created_at"`
	UpdatedAt float64 `json:"updated_at"`
}

// TaskUpdate is the body of POST /api/hub/tasks/{id}.
type TaskUpdate struct {
	Outcome
	// AgentID, if given, must be the assignee. It tells apart agents that share a token.
	AgentID string `json:"agent_id,omitempty"`
}

// Topology is the body of GET /api/hub/network/topology.
type Topology struct {
	Nodes []TopologyNode `json:"nodes"`
	Edges []TopologyEdge `json:"mesh_edges"`
}

// TopologyNode is an agent, with the peers that its sidecar can signal.
type TopologyNode struct {
	AgentInfo
	SkillsCount int         `json:"skills_count"`
	Health      AgentHealth `json:"health"`
	MeshPeers   []string    `json:"mesh_peers"`
}

// TopologyEdge is two sidecars that are both connected.
type TopologyEdge struct {
	From string `json:"from_peer"`
	To   string `json:"to_peer"`
}

// Signal is a message on /ws.
type Signal struct {
	Type    string          `json:"type"`
	PeerID  string          `json:"peer_id"`
	Target  string          `json:"target_id,omitempty"`
	Payload json.RawMessage `json:"payload"`
}

// Session is the reply of POST /api/token.
type Session struct {
	Token  string `json:"token"`
	PeerID string `json:"peer_id"`
	Role   string `json:"role"`
}

// PairingStatus is where a device is in its life.
type PairingStatus string

// The states of a pairing.
const (
	PairingPending  PairingStatus = "pending_approval"
	PairingApproved PairingStatus = "approved"
	PairingRejected PairingStatus = "rejected"
	PairingRevoked  PairingStatus = "revoked"
)

// PairingCode is the reply of POST /api/pairing/generate-code.
type PairingCode struct {
	Code      string `json:"code"`
	ExpiresIn int    `json:"expires_in"`
}

// PairingRequest is the body of POST /api/pairing/pair.
type PairingRequest struct {
	Code      string `json:"code"`
	AgentName string `json:"agent_name"`
}

// Pairing is a device's entry. Its times are Unix seconds, and no list has its secrets.
type Pairing struct {
	ID          string        `json:"id"`
	AgentName   string        `json:"agent_name"`
	PeerID      string        `json:"peer_id"`
	Status      PairingStatus `json:"status"`
	CreatedAt   float64       `json:"created_at"`
	UpdatedAt   float64       `json:"updated_at"`
	Secret      string        `json:"pairing_secret,omitempty"`
	DeviceToken string        `json:"device_token,omitempty"`
}

// ICEServer is a STUN or TURN server for agents' sidecars.
type ICEServer struct {
	URLs       []string `json:"urls"`
	Username   string   `json:"username,omitempty"`
	Credential string   `json:"credential,omitempty"`
}

// AgentConfig is the body of GET /api/config.
type AgentConfig struct {
	ICEServers []ICEServer `json:"iceServers"`
}

// Seconds gives a time as the registry's routes do.
func Seconds(t time.Time) float64 { return float64(t.UnixMicro()) / 1e6 }

// FromSeconds undoes Seconds.
func FromSeconds(seconds float64) time.Time { return time.UnixMicro(int64(seconds*1e6 + 0.5)) }
