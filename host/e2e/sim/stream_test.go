package sim

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/client"
)

// stream starts the loads on streams.
func (l *load) stream() (check func()) {
	checks := []func(){l.chat(), l.roam(), l.carts(), l.keyed()}
	return func() {
		for _, check := range checks {
			check()
		}
	}
}

// chat appends on any machine, each time after reading there. What was read is a
// cause of what is then appended, whatever the message says of its parents.
func (l *load) chat() (check func()) {
	type appended struct {
		on     *machine
		node   uint64
		causes []client.StreamMessage
	}
	acknowledged := map[string]appended{}
	for range 2 {
		l.every(600*time.Millisecond, func() {
			ctx, cancel := context.WithTimeout(l.alive, 3*time.Second)
			defer cancel()
			m := l.machines[l.intN(maxMachines)]
			before := m.run.Load()
			causes, _ := m.direct.ReadStream(ctx, "chat", client.Read{})
			made, err := m.direct.Append(ctx, "chat", fmt.Append(nil, l.intN(1e9)))
			if err == nil && before != nil && before.nodeID() == m.run.Load().nodeID() {
				l.mu.Lock()
				defer l.mu.Unlock()
				acknowledged[made.ID] = appended{m, before.nodeID(), causes}
			}
		})
	}
	return func() {
		l.await("the stream converges", func() error {
			sizes := map[int]bool{}
			for _, m := range l.members() {
				messages, err := m.direct.ReadStream(l.alive, "chat", client.Read{})
				if err != nil && len(acknowledged) > 0 {
					return err
				}
				seen := map[string]bool{}
				for _, message := range messages {
					unseen := func(id string) bool { return !seen[id] }
					if seen[message.ID] || slices.ContainsFunc(message.Parents, unseen) ||
						slices.ContainsFunc(acknowledged[message.ID].causes, func(cause client.StreamMessage) bool { return unseen(cause.ID) }) {
						l.t.Fatalf("not in causal order: machine %d has %+v twice, or before a cause", m.index, message)
					}
					seen[message.ID] = true
				}
				for id, a := range acknowledged {
					// An append is acknowledged once it is on its own node's disk.
					diskIsLeft := !a.on.retired.Load() && a.on.run.Load().nodeID() == a.node
					if !seen[id] && diskIsLeft {
						return fmt.Errorf("machine %d lacks %s of machine %d", m.index, id, a.on.index)
					}
				}
				sizes[len(seen)] = true
			}
			if len(sizes) > 1 {
				return fmt.Errorf("its sizes are %v", sizes)
			}
			return nil
		})
		l.add("stream messages", len(acknowledged))
	}
}

// carts appends to many streams on any machine, and deletes some, whose names are then used again.
func (l *load) carts() (check func()) {
	c := &carts{load: l, kept: map[string]map[string]keeper{}, erased: map[string]map[string]keeper{}, unsure: map[string]bool{}}
	l.every(100*time.Millisecond, c.step)
	return func() {
		l.await("the carts converge", c.verify)
		l.add("streams", len(c.kept))
	}
}

// Half of the appends go to the first few carts, which are those that get deleted.
const cartCount, busyCarts = 400, 8

type carts struct {
	*load
	// By stream and id: the messages that were acknowledged after the stream's last deletion, and those that a
	// machine showed before it acknowledged a deletion.
	kept, erased map[string]map[string]keeper
	// unsure has the streams with a deletion of unknown outcome, which may take effect at any later time.
	unsure map[string]bool
}

// keeper is the node that acknowledged something, which may be on no other disk.
type keeper struct {
	on   *machine
	node uint64
}

func (d keeper) isLeft() bool { return !d.on.retired.Load() && d.on.run.Load().nodeID() == d.node }

func (c *carts) step() {
	ctx, cancel := context.WithTimeout(c.alive, 3*time.Second)
	defer cancel()
	m := c.machines[c.intN(maxMachines)]
	running := m.run.Load()
	if running == nil {
		return
	}
	on, name := keeper{m, running.nodeID()}, fmt.Sprint("cart.", c.intN(busyCarts))
	switch {
	case c.chance(0.1):
		c.delete(ctx, on, name)
	case c.chance(0.5):
		c.append(ctx, on, name)
	default:
		for range 5 {
			c.append(ctx, on, fmt.Sprint("cart.", c.intN(cartCount)))
		}
	}
}

func noteMessage(byStream map[string]map[string]keeper, name, id string, on keeper) {
	if byStream[name] == nil {
		byStream[name] = map[string]keeper{}
	}
	byStream[name][id] = on
}

func (c *carts) append(ctx context.Context, on keeper, name string) {
	made, err := on.on.direct.Append(ctx, name, fmt.Append(nil, c.intN(1e9)))
	if err == nil {
		noteMessage(c.kept, name, made.ID, on)
	}
}

func (c *carts) delete(ctx context.Context, on keeper, name string) {
	shown, _ := on.on.direct.ReadStream(ctx, name, client.Read{})
	err := on.on.direct.DeleteStream(ctx, name)
	switch {
	case err == nil:
		clear(c.kept[name])
		for _, message := range shown {
			noteMessage(c.erased, name, message.ID, on)
		}
		c.count("streams deleted")
	case !nothingHappened(err) && client.CodeOf(err) != client.NotFound:
		c.unsure[name] = true
	}
}

// verify wants all machines to have the same streams and messages, with what must be there and nothing that is deleted.
func (c *carts) verify() error {
	var first map[string]bool
	for _, m := range c.members() {
		has, err := c.messagesOn(m)
		if err != nil {
			return err
		}
		for name, messages := range c.kept {
			for id, on := range messages {
				if !has[id] && on.isLeft() && !c.unsure[name] {
					return fmt.Errorf("machine %d lacks %s in %s", m.index, id, name)
				}
			}
		}
		for name, messages := range c.erased {
			for id, on := range messages {
				if has[id] && on.isLeft() {
					return fmt.Errorf("machine %d has the deleted %s in %s", m.index, id, name)
				}
			}
		}
		if first == nil {
			first = has
		}
		if !maps.Equal(first, has) {
			return fmt.Errorf("machine %d has %d messages, and the first has %d or others", m.index, len(has), len(first))
		}
	}
	return nil
}

func (c *carts) messagesOn(m *machine) (ids map[string]bool, err error) {
	list, err := m.direct.ListStreams(c.alive, client.StreamQuery{Prefix: "cart."})
	if err != nil {
		return nil, err
	}
	ids = map[string]bool{}
	for _, stream := range list.Streams {
		messages, err := m.direct.ReadStream(c.alive, stream.Name, client.Read{})
		if err != nil {
			return nil, err
		}
		if uint64(len(messages)) != stream.Messages {
			return nil, fmt.Errorf("machine %d lists %+v, and shows %d messages", m.index, stream, len(messages))
		}
		for _, message := range messages {
			if ids[message.ID] {
				c.t.Fatalf("not exactly once: machine %d has %s twice", m.index, message.ID)
			}
			ids[message.ID] = true
		}
	}
	return ids, nil
}
