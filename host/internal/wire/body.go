package wire

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"time"
)

// Headers of a call and its reply.
const (
	HeaderIdempotencyKey = "Idempotency-Key"
	HeaderNode           = "Meshhost-Node"
	HeaderContainer      = "Meshhost-Container"
	// HeaderReplayed is "true" on a stored reply to a repeated call.
	HeaderReplayed = "Meshhost-Replayed"
	// HeaderFanOut is "results" on a reply whose body is a FanOut.
	HeaderFanOut = "Meshhost-Fan-Out"
	// HeaderGeneration counts the starts of the node that answered.
	HeaderGeneration = "Meshhost-Generation"
	// HeaderArguments counts the arguments that a call was run with, if any. A node of the first release ignores
	// arguments, and can be told by its lack of this header.
	HeaderArguments = "Meshhost-Arguments"
	// HeaderIdempotent is "true" on the reply to an append or a send whose idempotency key was honoured. A node of the
	// first release ignores the key, and can be told by its lack of this header.
	HeaderIdempotent = "Meshhost-Idempotent"
)

// ModuleVersion is one upload of a module.
type ModuleVersion struct {
	Name     string    `json:"name"`
	Version  int       `json:"version"`
	Digest   string    `json:"digest"` // "sha256:" and 64 hex digits
	Size     int       `json:"size"`
	Uploaded time.Time `json:"uploaded"`
}

// Module is a name, its current version and the versions that are kept.
type Module struct {
	ModuleVersion
	Versions []ModuleVersion `json:"versions"` // oldest first
	Pools    []string        `json:"pools"`    // that use any of them
	Rollout  *Rollout        `json:"rollout,omitempty"`
	// RollbackTo is the version that a rollback would leave current, or 0 if a rollback would be refused.
	RollbackTo int `json:"rollback_to,omitempty"`
}

// ModuleList is the body of GET /v1/modules.
type ModuleList struct {
	Modules []Module `json:"modules"`
}

// PoolSpec is what a user asks of a pool.
type PoolSpec struct {
	// Module is a name, which the pool follows, or name@version, which pins it.
	Module string `json:"module" yaml:"module"`
	// Containers is fixed when the pool is made. Zero means the default then,
	// and no change later.
	Containers int          `json:"containers,omitempty" yaml:"containers"`
	Config     PluginConfig `json:"config,omitempty" yaml:"config"`
	// Public lets calls in without a token.
	Public bool   `json:"public" yaml:"public"`
	Limits Limits `json:"limits,omitzero" yaml:"limits"`
	// PlacementModule names, as Module does, whose schedule_recover places the
	// containers of a dead node. Empty means the pool's own module.
	PlacementModule string `json:"placement_module,omitempty" yaml:"placement_module"`
	// Engine is wazero or wasmtime. Empty means each node's own.
	Engine string `json:"engine,omitempty" yaml:"engine"`
	Allow  Allow  `json:"allow,omitzero" yaml:"allow"`
	// Subscribe lists what the pool's message callback is given.
	Subscribe Channels `json:"subscribe,omitempty" yaml:"subscribe"`
	// Skills lists the methods that the registry's tasks may call.
	Skills []string `json:"skills,omitempty" yaml:"skills"`
	Retry  Retry    `json:"retry,omitzero" yaml:"retry"`
	// Args are the module's WASI arguments, which follow the pool's name.
	Args []string `json:"args,omitempty" yaml:"args"`
	// CallArgs says whether calls may add to Args. If it is nil, they may unless the pool is public.
	// A pool that has false keeps it until a spec says true.
	CallArgs *bool `json:"call_args,omitempty" yaml:"call_args"`
}

// RetryPolicy gives the policy of a stored spec.
func (s PoolSpec) RetryPolicy() Retry {
	if s.Retry == (Retry{}) {
		return SixAttempts
	}
	return s.Retry
}

// Allow is a pool's grants. What it does not name is denied.
type Allow struct {
	// HTTP lists host patterns, addresses and networks.
	HTTP []string `json:"http,omitempty" yaml:"http"`
	// Folders maps a path in the guest to one on the nodes, to read.
	Folders map[string]string `json:"folders,omitempty" yaml:"folders"`
	Env     map[string]string `json:"env,omitempty" yaml:"env"`
	// Secrets are read like config. Descriptions show each as HiddenSecret.
	Secrets map[string]string `json:"secrets,omitempty" yaml:"secrets"`
	// Send lists pools, by name or by a start that ends in *.
	Send    []string `json:"send,omitempty" yaml:"send"`
	Publish Channels `json:"publish,omitempty" yaml:"publish"`
	// Journal lets the plugin append events.
	Journal bool    `json:"journal,omitempty" yaml:"journal"`
	Scratch Scratch `json:"scratch,omitzero" yaml:"scratch"`
}

// Scratch is a folder in memory that each instance has for itself. The zero value grants none.
type Scratch struct {
	// Size is the most that it holds, and is taken out of the pool's limit of memory.
	Size Size `json:"size,omitempty" yaml:"size"`
	// Path is where the guest finds it. Empty means /tmp.
	Path string `json:"path,omitempty" yaml:"path"`
}

// Folder gives the path at which the guest finds it.
func (s Scratch) Folder() string { return path.Clean(cmp.Or(s.Path, "/tmp")) }

// HiddenSecret stands for a secret's value in replies and logs. In a spec it keeps the value that the pool has.
const HiddenSecret = "(hidden)"

func (a Allow) equal(b Allow) bool {
	return a.Journal == b.Journal && slices.Equal(a.HTTP, b.HTTP) && slices.Equal(a.Send, b.Send) && slices.Equal(a.Publish, b.Publish) &&
		maps.Equal(a.Folders, b.Folders) && maps.Equal(a.Env, b.Env) && maps.Equal(a.Secrets, b.Secrets) &&
		a.Scratch == b.Scratch
}

// Equal reports whether two specs ask for the same.
func (s PoolSpec) Equal(other PoolSpec) bool {
	return s.Module == other.Module && s.Containers == other.Containers && s.Public == other.Public && s.Limits == other.Limits && s.Retry == other.Retry &&
		s.PlacementModule == other.PlacementModule && s.Engine == other.Engine && s.SameReach(other) &&
		maps.Equal(s.Config, other.Config) && s.sameArgs(other)
}

// SameReach reports whether two specs let a pool reach, and hear from, the same things.
func (s PoolSpec) SameReach(other PoolSpec) bool {
	return s.Allow.equal(other.Allow) && slices.Equal(s.Subscribe, other.Subscribe) && slices.Equal(s.Skills, other.Skills)
}

// PluginConfig is what a plugin reads with config_get.
type PluginConfig map[string]string

// Limits bound a pool. Zero means the default.
type Limits struct {
	// Timeout and Memory are for each callback.
	Timeout Duration `json:"timeout,omitempty" yaml:"timeout"`
	Memory  Size     `json:"memory,omitempty" yaml:"memory"`
	// Storage is for the stored bytes of all containers together. By default there is no limit.
	Storage Size `json:"storage,omitempty" yaml:"storage"`
	// Backlog is for the messages that wait in each subscription.
	Backlog Size `json:"backlog,omitempty" yaml:"backlog"`
}

// Pool is a pool as it stands.
type Pool struct {
	Name string `json:"name"`
	ID   string `json:"id"`
	PoolSpec
	// Version and Digest are what Module means at present.
	Version   int         `json:"version"`
	Digest    string      `json:"digest"`
	Placement []Placement `json:"placement,omitempty"` // left out of lists
	// Instances and Metrics are those of the node that answered.
	Instances int                `json:"instances"`
	Metrics   map[string]float64 `json:"metrics,omitempty"`
	// Staged counts the first containers, which run the module's staged version instead.
	Staged int `json:"staged,omitempty"`
	// Warnings name containers that still run an older version, deliveries that fail and the like, and why.
	Warnings []string `json:"warnings,omitempty"`
	PoolUsage
}

// Placement says which node owns a container.
type Placement struct {
	Container int    `json:"container"`
	Node      uint64 `json:"node"`
	Epoch     uint64 `json:"epoch"`
}

// PoolList is the body of GET /v1/pools.
type PoolList struct {
	Pools []Pool `json:"pools"`
}

// LogLine is one line that a pool's plugin logged or printed.
type LogLine struct {
	Seq       uint64    `json:"seq"` // rises, also across restarts
	Time      time.Time `json:"time"`
	Node      uint64    `json:"node"`
	Container int       `json:"container"`
	Level     string    `json:"level"`
	Text      string    `json:"text"`
}

// LogPage is the body of GET /v1/pools/{name}/logs.
type LogPage struct {
	Lines []LogLine `json:"lines"`
	// Cursor goes on from these lines of all nodes.
	Cursor string `json:"cursor,omitempty"`
}

// State is where a node is in its life.
type State string

// The states, in order.
const (
	Starting State = "starting"
	Running  State = "running"
	Stopping State = "stopping"
	Stopped  State = "stopped"
)

// Health is the body of /healthz and of a successful /readyz.
type Health struct {
	State State `json:"state"`
}

// Status is the body of GET /v1/status.
type Status struct {
	State      State     `json:"state"`
	Node       uint64    `json:"node"`
	Generation uint64    `json:"generation"`
	Version    string    `json:"version"`
	Started    time.Time `json:"started"`
	Durable    bool      `json:"durable"`
	DiskFull   bool      `json:"disk_full"`
	Modules    int       `json:"modules"`
	Pools      int       `json:"pools"`
	Instances  int       `json:"instances"`
}
