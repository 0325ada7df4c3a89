package pool

import (
	"fmt"
	"strings"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The kinds of Destination beside wire's sources. A message for one of the first two is an encoded Parcel.
const (
	// SourceBacklog goes from a container's backlog to the container. Name is the subscription.
	SourceBacklog = "backlog"
	// SourceSubscriber goes from a publisher to the backlog of a subscriber that could not be reached at first.
	// Name is the subscriber's pool, a space and the subscription.
	SourceSubscriber = "subscriber"
	// SourceDead goes to the node's own list of dead letters, which is where they go under peer protocol 1.
	SourceDead = "dead"
)

// Destination is where a run of a container's messages goes, in order.
type Destination struct {
	Source string
	// Name is that of the pool, the topic or the stream.
	Name      string
	Pool      control.PoolID
	Container int
}

// ToSubscriber gives the destination for a topic's messages that wait for one subscriber.
func ToSubscriber(subscriber *control.Pool, topic string) Destination {
	return Destination{
		Source:    SourceSubscriber,
		Name:      subscriber.Name + " " + wire.SourceTopic + " " + topic,
		Pool:      subscriber.ID,
		Container: subscriber.ContainerOf(topic),
	}
}

// PoolName gives the pool of a destination that is a container or a subscriber.
func (d Destination) PoolName() string {
	name, _, _ := strings.Cut(d.Name, " ")
	return name
}

// relays reports whether the messages are ones that a subscription is owed. Such messages are never refused, so
// they count against no sender's limit. Past their own limit they are dropped, and counted in a gap.
func (d Destination) relays() bool { return d.Source == SourceBacklog || d.Source == SourceSubscriber }

// group names the destinations that tend to be held up together: the containers of one pool, all topics, all streams.
func (d Destination) group() string {
	if d.Source == wire.SourceContainer || d.Source == SourceSubscriber {
		return d.Source + " " + d.PoolName()
	}
	return d.Source
}

// String gives the destination as wire.Lane has it.
func (d Destination) String() string {
	switch d.Source {
	case wire.SourceContainer:
		return fmt.Sprintf("%s/%d", d.Name, d.Container)
	case SourceBacklog:
		return "subscription to " + d.Name
	case SourceSubscriber:
		_, subscription, _ := strings.Cut(d.Name, " ")
		return "subscription to " + subscription
	case SourceDead:
		return "dead letters"
	}
	return strings.TrimSpace(d.Source + " " + d.Name)
}

func (d Destination) key() string {
	data := codec.AppendBytes(codec.AppendBytes(nil, d.Source), d.Name)
	return string(codec.AppendUints(data, uint64(d.Pool.Major), uint64(d.Pool.Minor), uint64(d.Container)))
}

func decodeDestination(key string) Destination {
	d := codec.Decoder{Rest: []byte(key)}
	return Destination{
		Source:    string(d.Bytes()),
		Name:      string(d.Bytes()),
		Pool:      control.PoolID{Major: uint32(d.Uint()), Minor: uint32(d.Uint())},
		Container: int(d.Uint()),
	}
}
