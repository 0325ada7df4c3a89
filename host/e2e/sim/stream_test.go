package sim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/client"
)

// stream appends on any machine, each time after reading there. What was read is a
// cause of what is then appended, whatever the message says of its parents.
func (l *load) stream() (check func()) {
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
