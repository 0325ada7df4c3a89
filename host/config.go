package host

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"reflect"
	"strings"
	"time"
	"unicode"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Size is a number of bytes, written as 64MiB. Duration is written as 30s.
type (
	Size     = wire.Size
	Duration = wire.Duration
)

// Config describes a node. A zero field means its default. A field with yaml and
// help tags is thereby a key of the file, a variable and a flag of the daemon.
type Config struct {
	// Data is the folder for all that the node keeps. Empty means memory.
	Data string `yaml:"data" help:"the data folder"`
	// Listen is a host and port. Empty means no listener: use Node.Handler.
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

// withDefaults fills the zero fields and checks the rest.
func (c Config) withDefaults() (Config, error) {
	// It needs no cgo, so one binary runs everywhere.
	c.Engine = cmp.Or(c.Engine, "wazero")
	// Enough groups to spread over a small cluster, and few enough to batch well.
	c.DataGroups = cmp.Or(c.DataGroups, 8)
	// All that a plugin can take.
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
	return c, c.check()
}

func (c Config) check() error {
	switch {
	case c.Engine != "wazero":
		return fmt.Errorf("engine is %q, and this build has only wazero", c.Engine)
	case c.DataGroups < 1 || c.DataGroups > maxDataGroups:
		return fmt.Errorf("data_groups is %d; it must be from 1 to %d", c.DataGroups, maxDataGroups)
	case c.MaxBody > abi.MaxInputSize:
		return fmt.Errorf("max_body is %s; it must be at most %s", c.MaxBody, Size(abi.MaxInputSize))
	case strings.ContainsFunc(c.Token, unicode.IsControl):
		return errors.New("token holds a control character, which no HTTP header can carry")
	}
	if _, _, err := net.SplitHostPort(c.Listen); err != nil && c.Listen != "" {
		return fmt.Errorf("listen is %q; write a host and a port, such as 127.0.0.1:7700, or :7700 for every interface", c.Listen)
	}
	for _, s := range listSettings(reflect.ValueOf(&c).Elem(), "") {
		if s.field.CanInt() && s.field.Int() < 0 {
			return fmt.Errorf("%s is %s; it can't be negative", s.Key, s)
		}
	}
	return nil
}
