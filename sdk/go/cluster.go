package meshhost

import (
	"fmt"

	"github.com/meshhost/meshhost/abi"
)

type (
	// Node is a member of the cluster.
	Node = abi.Node
	// Recovery is a container whose node has died, and the nodes that could take it.
	Recovery = abi.Recovery
	// Reply is one container's part of a range or broadcast call.
	Reply = abi.Reply
)

// AnyNode leaves the choice of a node to the host.
const AnyNode = -1

var aggregators = map[string]Handler{}

// OnWorkRemaining registers what is asked, again and again until it gives 0, before a
// container migrates or its node stops. Each asking is a transaction, so it can
// do some of the work. Calls wait meanwhile.
func OnWorkRemaining(f func(*Context) (int, error)) {
	callbacks[abi.WorkRemaining] = func(c *Context, _ []byte) ([]byte, error) {
		left, err := f(c)
		return number(int64(left), err)
	}
}

// OnMigrate registers what runs on a drained container just before it moves. State
// moves by itself. An error keeps the container where it is.
func OnMigrate(f func(c *Context, to Node) error) { onRecord(abi.Migrate, f) }

// OnExpand registers what runs once in each container for each node that joins.
func OnExpand(f func(c *Context, joined Node) error) { onRecord(abi.Expand, f) }

// OnScheduleRecover registers what picks the ID of a candidate, or AnyNode, for a
// dead node's container. It has the pool's config, and no state.
func OnScheduleRecover(f func(*Context, Recovery) (int64, error)) {
	callbacks[abi.ScheduleRecover] = decoding(func(c *Context, r Recovery) ([]byte, error) { return number(f(c, r)) })
}

// OnAggregate registers what folds the replies to a range or broadcast call of a
// method into one. It has the pool's config, and no state.
func OnAggregate(method string, f func(*Context, []Reply) ([]byte, error)) {
	aggregators[method] = decoding(func(c *Context, r abi.Replies) ([]byte, error) { return f(c, r.Items) })
}

// Reroute, returned as a method's error, runs the call elsewhere instead and drops
// its writes. The call must have been made with ?to=dynamic.
type Reroute struct {
	// To is a value of ?to=, or empty to go by Key.
	To string
	// Key is the key that the call has from then on.
	Key string
}

func (r Reroute) Error() string { return fmt.Sprintf("rerouted to %q with the key %q", r.To, r.Key) }

func number(value int64, err error) ([]byte, error) {
	return abi.Marshal(&abi.Number{Value: value}), err
}
