package client

import "github.com/meshhost/meshhost/host/internal/wire"

// The bodies of the API, which docs/http-api.md describes.
type (
	Allow         = wire.Allow
	Scratch       = wire.Scratch
	Cluster       = wire.Cluster
	Code          = wire.Code
	Duration      = wire.Duration
	Error         = wire.Error
	Health        = wire.Health
	Limits        = wire.Limits
	LogLine       = wire.LogLine
	LogPage       = wire.LogPage
	Module        = wire.Module
	ModuleList    = wire.ModuleList
	ModuleVersion = wire.ModuleVersion
	Node          = wire.Node
	NodeState     = wire.NodeState
	Placement     = wire.Placement
	PluginConfig  = wire.PluginConfig
	Pool          = wire.Pool
	PoolList      = wire.PoolList
	PoolSpec      = wire.PoolSpec
	Result        = wire.Result
	Rollout       = wire.Rollout
	Stage         = wire.Stage
	Size          = wire.Size
	Status        = wire.Status
)

// The states of a Node.
const (
	NodeAlive       = wire.NodeAlive
	NodeProbeFailed = wire.NodeProbeFailed
	NodeSuspected   = wire.NodeSuspected
	NodeDead        = wire.NodeDead
)

// The codes of an Error.
const (
	Invalid         = wire.Invalid
	Unauthenticated = wire.Unauthenticated
	Denied          = wire.Denied
	NotFound        = wire.NotFound
	Conflict        = wire.Conflict
	TooLarge        = wire.TooLarge
	PluginError     = wire.PluginError
	BadModule       = wire.BadModule
	Overloaded      = wire.Overloaded
	PluginTrap      = wire.PluginTrap
	Internal        = wire.Internal
	Unavailable     = wire.Unavailable
	PluginTimeout   = wire.PluginTimeout
	OutcomeUnknown  = wire.OutcomeUnknown
	DiskFull        = wire.DiskFull
)

// CodeOf gives the code of an error from the node: "" for nil, and Internal
// for an error of any other kind.
func CodeOf(err error) Code { return wire.CodeOf(err) }
