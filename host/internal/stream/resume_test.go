package stream

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// cursorAtEnd gives the cursor of a reader that has had all of the stream s from a node.
func (m *mesh) cursorAtEnd(id uint64) feed.Cursor {
	messages, err := m.node(id).Read("s", 0, 100)
	testkit.Check(m.t, err)
	cursor := feed.Cursor{Node: id, Position: messages[len(messages)-1].Position}
	marks, err := m.node(id).Marks("s", cursor.Position)
	testkit.Check(m.t, err)
	for _, mark := range marks {
		cursor.Advance(mark)
	}
	return cursor
}

func TestACursorIsRefusedOnlyIfRetentionTookWhatItsReaderLacks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t, func(c *Config) { c.Retention.Age = 10 * time.Second })
		m.add(1, "read")
		behind := m.cursorAtEnd(1)
		m.add(1, "unread")
		current := m.cursorAtEnd(1)
		time.Sleep(8 * time.Second)
		m.add(1, "kept")
		time.Sleep(5 * time.Second)
		for id := uint64(1); id <= 2; id++ {
			if _, err := m.node(id).Resume("s", behind); wire.CodeOf(err) != wire.NotFound {
				t.Errorf("on node %d a cursor before a trimmed message gave %v", id, err)
			}
			after, err := m.node(id).Resume("s", current)
			testkit.Check(t, err)
			if rest, err := m.node(id).Read("s", after, 100); len(rest) != 1 || string(rest[0].Body) != "kept" {
				t.Errorf("node %d went on with %+v, %v", id, rest, err)
			}
		}
	})
}

func TestACursorOutlivesADeletion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMesh(t)
		m.add(1, "read")
		cursor := m.cursorAtEnd(1)
		m.add(1, "deleted")
		testkit.Check(t, m.node(1).Delete(t.Context(), "s"))
		m.add(1, "new")
		time.Sleep(time.Second)
		for id := uint64(1); id <= 2; id++ {
			after, err := m.node(id).Resume("s", cursor)
			testkit.Check(t, err)
			if rest, err := m.node(id).Read("s", after, 100); len(rest) != 1 || string(rest[0].Body) != "new" {
				t.Errorf("node %d went on with %+v, %v", id, rest, err)
			}
		}
	})
}
