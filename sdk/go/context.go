package meshhost

import (
	"encoding/binary"
	"fmt"
	"iter"
	"strings"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/sdk/go/internal/link"
)

// Context is one transaction on a container. It is valid until its handler
// returns. State methods return no errors: passing a limit ends the call.
type Context struct{ host link.Host }

// Key gives the key by which the call was routed.
func (c *Context) Key() string { return string(c.host.Context(abi.FieldKey)) }

// CallID gives the call's idempotency key, or an id that the host made.
func (c *Context) CallID() string { return string(c.host.Context(abi.FieldCallID)) }

// Pool gives the pool's name.
func (c *Context) Pool() string { return string(c.host.Context(abi.FieldPool)) }

// Container gives the container's number, from 0.
func (c *Context) Container() int { return c.number(abi.FieldContainer) }

// Containers gives how many containers the pool has.
func (c *Context) Containers() int { return c.number(abi.FieldContainers) }

// Node gives the id of the node that runs the call.
func (c *Context) Node() int { return c.number(abi.FieldNode) }

// Epoch gives a number that rises each time the container changes owner.
func (c *Context) Epoch() int { return c.number(abi.FieldEpoch) }

// Version gives the number of the module's running version.
func (c *Context) Version() int { return c.number(abi.FieldModuleVersion) }

func (c *Context) number(field abi.Field) int {
	return int(binary.LittleEndian.Uint64(c.host.Context(field)))
}

// Config gives a value of the pool's config, and whether it is set.
func (c *Context) Config(name string) (string, bool) { return c.host.Config(name) }

// Get reads the container's state, which all call keys that hash to it share.
func (c *Context) Get(key string) (value []byte, found bool) { return c.host.Get(key) }

// Put writes a value.
func (c *Context) Put(key string, value []byte) { c.host.Put(key, value) }

// Delete removes a key, if it is there.
func (c *Context) Delete(key string) { c.host.Delete(key) }

// Range yields the state with start <= key < end, in order. An empty end means
// no bound. It fetches in pages, so writes made meanwhile may not show.
func (c *Context) Range(start, end string) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for from, limit := start, 16; ; limit = min(limit*4, abi.MaxScanEntries) {
			page := c.host.Scan(from, end, limit)
			for _, item := range page.Items {
				if !yield(item.Key, item.Value) {
					return
				}
			}
			if !page.More {
				return
			}
			from = page.Items[len(page.Items)-1].Key + "\x00"
		}
	}
}

// Prefix yields the state whose keys start with prefix, as Range does.
func (c *Context) Prefix(prefix string) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for key, value := range c.Range(prefix, "") {
			if !strings.HasPrefix(key, prefix) || !yield(key, value) {
				return
			}
		}
	}
}

// Debugf writes to the pool's log.
func (c *Context) Debugf(format string, args ...any) { c.logf(abi.LevelDebug, format, args...) }

// Infof writes to the pool's log.
func (c *Context) Infof(format string, args ...any) { c.logf(abi.LevelInfo, format, args...) }

// Warnf writes to the pool's log.
func (c *Context) Warnf(format string, args ...any) { c.logf(abi.LevelWarn, format, args...) }

// Errorf writes to the pool's log.
func (c *Context) Errorf(format string, args ...any) { c.logf(abi.LevelError, format, args...) }

func (c *Context) logf(level abi.Level, format string, args ...any) {
	c.host.Log(level, fmt.Sprintf(format, args...))
}

// Count adds to one of the pool's counters, even if the call fails later.
func (c *Context) Count(name string, amount float64) { c.metric(abi.MetricCounter, name, amount) }

// Gauge sets one of the pool's gauges, even if the call fails later.
func (c *Context) Gauge(name string, value float64) { c.metric(abi.MetricGauge, name, value) }

func (c *Context) metric(kind abi.MetricKind, name string, value float64) {
	if code := c.host.Metric(kind, name, value); code != abi.CodeOK {
		c.Warnf("the metric %q was not recorded: %v", name, code)
	}
}
