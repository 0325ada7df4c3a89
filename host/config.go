package host

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/registry"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// Size is a number of bytes, written as 64MiB. Duration is written as 30s.
type (
	Size     = wire.Size
	Duration = wire.Duration
)

// Registry is the settings of the agent registry. Network is one of its trusted proxies.
type (
	Registry = registry.Settings
	Network  = registry.Network
)

// Config describes a node. A zero field means its default. A field with yaml and
// help tags is thereby a key of the file, a variable and a flag of the daemon.
type Config struct {
	// Data is the folder for all that the node keeps. Empty means memory.
	Data string `yaml:"data" help:"the data folder"`
	// KeyFile has no effect on a node in memory, but must still hold a key.
	KeyFile string `yaml:"key_file" help:"a file with the 32-byte key that encrypts the store"`
	// Listen is a host and port. Empty means no listener: use Node.Handler.
	Listen         string   `yaml:"listen" help:"the address of the HTTP API"`
	TLS            TLS      `yaml:"tls"`
	ClientTimeout  Duration `yaml:"client_timeout" default:"30s" help:"how long a client may take to send a request, or leave a reply unread"`
	Token          string   `yaml:"token" help:"the admin token; generated if unset"`
	Engine         string   `yaml:"engine" help:"the WebAssembly engine of pools that name none: wazero or wasmtime"`
	FolderRoots    []string `yaml:"folder_roots" help:"the folders under which pools may be granted others to read"`
	DataGroups     int      `yaml:"data_groups" help:"Raft groups for containers' state, in a new cluster"`
	Replicas       int      `yaml:"replicas" default:"3" help:"the nodes that hold each group, in a new cluster"`
	MaxBody        Size     `yaml:"max_body" help:"the largest body of a call"`
	MinFreeDisk    Size     `yaml:"min_free_disk" help:"the free space below which writes are refused"`
	InstanceMemory Size     `yaml:"instance_memory" help:"the memory of all instances at which idle ones are evicted"`
	IdleTimeout    Duration `yaml:"idle_timeout" help:"how long an unused instance lives"`
	MailboxSize    int      `yaml:"mailbox_size" help:"the calls that may wait for one container"`
	MaxCalls       int      `yaml:"max_calls" default:"8192" help:"the calls under way on a node; one pool gets half at most"`
	DrainTimeout   Duration `yaml:"drain_timeout" help:"how long a stop waits for requests under way, and a container to drain"`
	ShutdownDelay  Duration `yaml:"shutdown_delay" help:"how long a stopping node serves on after it has turned unready"`

	// PeerListen is a host and port. Empty means no listener, and a node that stays alone.
	PeerListen      string            `yaml:"peer_listen" help:"the address for other nodes to connect to"`
	Advertise       string            `yaml:"advertise" help:"the address by which other nodes reach peer_listen, if that is another"`
	Join            []string          `yaml:"join" help:"peer addresses of the cluster to join, or mdns to look for it on the LAN"`
	BootstrapExpect int               `yaml:"bootstrap_expect" help:"the number of addresses in join, whose nodes form a new cluster once all are there and empty"`
	MDNS            bool              `yaml:"mdns" help:"announce the peer address on the LAN, as joining by mdns does too"`
	JoinTimeout     Duration          `yaml:"join_timeout" help:"how long a new node tries to reach them"`
	ClusterSecret   string            `yaml:"cluster_secret" help:"the secret that admits a node; generated on the first if unset"`
	Labels          map[string]string `yaml:"labels" flag:"label" help:"KEY=VALUE, for placement to go by"`
	Probe           Probe             `yaml:"probe"`
	RetryTimeout    Duration          `yaml:"retry_timeout" help:"how long a call or a reply waits for a node"`
	RetryQueue      int               `yaml:"retry_queue" help:"the calls that may wait for a node"`
	Neighbourhood   int               `yaml:"neighbourhood" help:"the containers that one message of a fan-out is for"`

	ReplaceAfter   Duration `yaml:"replace_after" default:"5m" help:"how long a node is dead before its replicas are rebuilt on others"`
	RebalanceDelay Duration `yaml:"rebalance_delay" default:"10s" help:"how long after the last join the new nodes start taking their share"`
	MovePause      Duration `yaml:"move_pause" default:"50ms" help:"the pause between two containers' moves, in rebalancing and draining"`

	Bus      Bus      `yaml:"bus"`
	Streams  Streams  `yaml:"streams"`
	Registry Registry `yaml:"registry"`

	Trace         Trace `yaml:"trace"`
	NoCallMetrics bool  `yaml:"no_call_metrics" help:"leave calls uncounted and untimed, in the metrics and the dashboard"`

	// Logger takes the node's own log. Nil discards it.
	Logger *slog.Logger

	// anyPeerPort says that nobody chose PeerListen, so another port will do.
	anyPeerPort bool
	// otelVariables says that the OTEL_ variables are meant for this node, and not for a program that embeds it.
	// otelSampler says besides that nobody chose Trace.Percent, so they may name the sampler.
	otelVariables, otelSampler bool
}

const (
	maxLabels    = 32
	maxLabelSize = 255
)

// withDefaults fills the zero fields and checks the rest.
func (c Config) withDefaults() (Config, error) {
	// It needs no cgo, so one binary runs everywhere.
	c.Engine = cmp.Or(c.Engine, sandbox.Wazero)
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
	// Long enough for nodes that are started together, and short enough to show a typing error.
	c.JoinTimeout = cmp.Or(c.JoinTimeout, Duration(10*time.Second))
	c.Probe.Profile = cmp.Or(c.Probe.Profile, "lan")
	// One broken path, or two, does not then condemn a node.
	c.Probe.Helpers = cmp.Or(c.Probe.Helpers, 3)
	// It outlasts a recovery under the conservative profile.
	c.RetryTimeout = cmp.Or(c.RetryTimeout, Duration(30*time.Second))
	// Four mailboxes' worth.
	c.RetryQueue = cmp.Or(c.RetryQueue, 4096)
	// A body crosses the network once for this many calls, which then run side by side.
	c.Neighbourhood = cmp.Or(c.Neighbourhood, 32)
	// A reader, or a peer, can be away for a night.
	c.Bus.Retention, c.Bus.Expiry = cmp.Or(c.Bus.Retention, Duration(24*time.Hour)), cmp.Or(c.Bus.Expiry, Duration(24*time.Hour))
	// Some hundreds of thousands of small messages.
	c.Bus.InboxSize, c.Bus.OutboxSize = cmp.Or(c.Bus.InboxSize, 256<<20), cmp.Or(c.Bus.OutboxSize, 64<<20)
	// A stream is history that late joiners read, so it lasts longer.
	c.Streams.Retention, c.Streams.Size = cmp.Or(c.Streams.Retention, Duration(7*24*time.Hour)), cmp.Or(c.Streams.Size, 256<<20)
	for _, s := range listSettings(reflect.ValueOf(&c).Elem(), "") {
		if s.fallback != "" && s.field.IsZero() {
			if err := document.Set(s.field, s.fallback); err != nil {
				return c, err
			}
		}
	}
	c.ClusterSecret = strings.TrimSpace(c.ClusterSecret)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.Token = strings.TrimSpace(c.Token)
	return c, c.check()
}

func (c Config) check() error {
	switch {
	case c.DataGroups < 1 || c.DataGroups > control.MaxDataGroups:
		return fmt.Errorf("data_groups is %d; it must be from 1 to %d", c.DataGroups, control.MaxDataGroups)
	case c.Replicas < 1 || c.Replicas > control.MaxReplicas:
		return fmt.Errorf("replicas is %d; it must be from 1 to %d", c.Replicas, control.MaxReplicas)
	case c.MaxBody > abi.MaxInputSize:
		return fmt.Errorf("max_body is %s; it must be at most %s", c.MaxBody, Size(abi.MaxInputSize))
	case (c.TLS.Cert == "") != (c.TLS.Key == ""):
		return errors.New("tls.cert and tls.key go together; set both, or neither")
	case c.Trace.Percent > 100:
		return tracePercentError(c.Trace.Percent)
	case c.Trace.Endpoint != "" && !strings.HasPrefix(c.Trace.Endpoint, "http://") && !strings.HasPrefix(c.Trace.Endpoint, "https://"):
		return fmt.Errorf("trace.endpoint is %q; write a URL, such as http://127.0.0.1:4318", c.Trace.Endpoint)
	case c.Registry.OfflineAfter < c.Registry.StaleAfter:
		return fmt.Errorf("registry.offline_after is %s, which is less than registry.stale_after, %s", c.Registry.OfflineAfter, c.Registry.StaleAfter)
	case strings.ContainsFunc(c.Token, unicode.IsControl):
		return errors.New("token holds a control character, which no HTTP header can carry")
	}
	if _, _, err := net.SplitHostPort(c.Listen); err != nil && c.Listen != "" {
		return fmt.Errorf("listen is %q; write a host and a port, such as 127.0.0.1:7700, or :7700 for every interface", c.Listen)
	}
	for _, s := range listSettings(reflect.ValueOf(&c).Elem(), "") {
		if s.field.CanInt() && s.field.Int() < 0 && !s.isTraceNone() {
			return fmt.Errorf("%s is %s; it can't be negative", s.Key, s)
		}
	}
	for _, root := range c.FolderRoots {
		if !filepath.IsAbs(root) {
			return fmt.Errorf("folder_roots has %q; write an absolute path", root)
		}
	}
	return cmp.Or(sandbox.CheckEngine(c.Engine), c.checkCluster())
}

func tracePercentError(percent int) error {
	return fmt.Errorf("trace.percent is %d; it must be from 0 to 100", percent)
}

func (c Config) checkCluster() error {
	if _, known := probeProfiles[c.Probe.Profile]; !known {
		return fmt.Errorf("probe.profile is %q; it must be lan or conservative", c.Probe.Profile)
	}
	host, _, err := net.SplitHostPort(c.PeerListen)
	switch {
	case c.PeerListen == "" && (len(c.Join) > 0 || c.MDNS || c.Advertise != ""):
		return errors.New("join, mdns and advertise need peer_listen, the address at which other nodes connect to this one")
	case c.PeerListen != "" && err != nil:
		return fmt.Errorf("peer_listen is %q; write a host and a port, such as 127.0.0.1:7701", c.PeerListen)
	case c.PeerListen != "" && c.Advertise == "" && everyInterface(host):
		return fmt.Errorf("peer_listen is %q, which is every interface, so set advertise to the address that other nodes should dial", c.PeerListen)
	case len(c.Labels) > maxLabels:
		return fmt.Errorf("there are %d labels; the limit is %d", len(c.Labels), maxLabels)
	case c.BootstrapExpect > 0 && c.BootstrapExpect != len(c.joinAddresses()):
		return fmt.Errorf("bootstrap_expect is %d, but join has %d distinct addresses; give every node the addresses of all the first nodes, its own included",
			c.BootstrapExpect, len(c.joinAddresses()))
	case len(c.Join) > control.MaxMembers:
		return fmt.Errorf("join has %d addresses; the limit is %d", len(c.Join), control.MaxMembers)
	}
	for key, value := range c.Labels {
		if text := key + "=" + value; key == "" || len(text) > maxLabelSize || !utf8.ValidString(text) {
			return fmt.Errorf("the label %.60q must have a key, and be at most %d bytes of UTF-8", text, maxLabelSize)
		}
	}
	for _, address := range c.Join {
		if err := checkPeerAddress("join", address); err != nil && address != joinByMDNS {
			return err
		}
	}
	if c.Advertise == "" {
		return nil
	}
	return checkPeerAddress("advertise", c.Advertise)
}

func everyInterface(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }

func checkPeerAddress(setting, address string) error {
	host, port, err := net.SplitHostPort(address)
	if number, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || number == 0 || everyInterface(host) || len(host) > 253 {
		return fmt.Errorf("%s has %.80q; write the host and port of a peer port, such as 10.0.0.1:7701", setting, address)
	}
	return nil
}
