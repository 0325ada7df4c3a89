package host

import (
	"cmp"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Size is a number of bytes, written as 64MiB. Duration is written as 30s.
type (
	Size     = wire.Size
	Duration = wire.Duration
)

// Config describes a node. A zero field means its default.
type Config struct {
	Data           string   `yaml:"data" help:"the data folder"`
	Listen         string   `yaml:"listen" help:"the address of the HTTP API"`
	Token          string   `yaml:"token" help:"the admin token; generated if unset"`
	Engine         string   `yaml:"engine" help:"the WebAssembly engine"`
	DataGroups     int      `yaml:"data_groups" help:"Raft groups for containers' state; fixed at the first start"`
	MaxBody        Size     `yaml:"max_body" help:"the largest body of a call"`
	MinFreeDisk    Size     `yaml:"min_free_disk" help:"the free space below which writes are refused"`
	InstanceMemory Size     `yaml:"instance_memory" help:"the memory of all instances at which idle ones are evicted"`
	IdleTimeout    Duration `yaml:"idle_timeout" help:"how long an unused instance lives"`
	MailboxSize    int      `yaml:"mailbox_size" help:"the calls that may wait for one container"`
	DrainTimeout   Duration `yaml:"drain_timeout" help:"how long a stop waits for requests under way"`

	// Logger takes the node's own log. Nil discards it.
	Logger *slog.Logger
}

const maxDataGroups = 256

func (c Config) withDefaults() (Config, error) {
	c.Engine = cmp.Or(c.Engine, "wazero")
	// Enough groups to spread over a small cluster, and few enough to batch well.
	c.DataGroups = cmp.Or(c.DataGroups, 8)
	c.MaxBody = cmp.Or(c.MaxBody, abi.MaxInputSize)
	// Room for the writes already under way and for compaction, which frees space.
	c.MinFreeDisk = cmp.Or(c.MinFreeDisk, 256<<20)
	// A few hundred Go instances.
	c.InstanceMemory = cmp.Or(c.InstanceMemory, 1<<30)
	// Starting again takes milliseconds, so there is little to gain by waiting longer.
	c.IdleTimeout = cmp.Or(c.IdleTimeout, Duration(5*time.Minute))
	// A burst from a thousand connections fits; more is better shed than queued.
	c.MailboxSize = cmp.Or(c.MailboxSize, 1024)
	// Twice a call's default time limit.
	c.DrainTimeout = cmp.Or(c.DrainTimeout, Duration(10*time.Second))
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.Token = strings.TrimSpace(c.Token)

	switch {
	case c.Engine != "wazero":
		return c, fmt.Errorf("engine is %q, and this build has only wazero", c.Engine)
	case c.DataGroups < 1 || c.DataGroups > maxDataGroups:
		return c, fmt.Errorf("data_groups is %d; it must be from 1 to %d", c.DataGroups, maxDataGroups)
	case c.MaxBody < 0 || c.MaxBody > abi.MaxInputSize:
		return c, fmt.Errorf("max_body is %s; it must be at most %s", c.MaxBody, Size(abi.MaxInputSize))
	case c.MailboxSize < 0 || c.MinFreeDisk < 0 || c.InstanceMemory < 0 || c.IdleTimeout < 0 || c.DrainTimeout < 0:
		return c, fmt.Errorf("mailbox_size, min_free_disk, instance_memory, idle_timeout and drain_timeout can't be negative")
	}
	return c, nil
}
