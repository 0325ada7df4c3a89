package feed

import (
	"fmt"
	"reflect"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestACursorKeepsItsHighestMarksAndFitsInAHeader(t *testing.T) {
	const first, lanes = 1 << 30, 3 * MaxMarks
	lane := func(i int) string { return fmt.Sprint("123456.0/", 10_000+i) }
	c := Cursor{Node: 3, Position: 1 << 40}
	for _, i := range testkit.Random(t).Perm(lanes) {
		c.Advance(Mark{Lane: lane(i), Seq: uint64(first + i)})
		c.Advance(Mark{Lane: lane(i), Seq: 1})
	}
	for i := range lanes {
		want := uint64(first + i)
		if i < lanes-MaxMarks {
			want = 0
		}
		if got := c.Seq(lane(i)); got != want {
			t.Fatalf("lane %d has the mark %d; want %d", i, got, want)
		}
	}
	text := c.Text("log")
	parsed, err := ParseCursor("log", text)
	if err != nil || !reflect.DeepEqual(parsed, c) || len(text) > 8000 {
		t.Errorf("%d bytes gave %+v, %v", len(text), parsed, err)
	}
}

func TestACursorIsRefusedIfCutShortOrOfAnotherLog(t *testing.T) {
	c := Cursor{Node: 1, Position: 9}
	c.Advance(Mark{Lane: "1", Seq: 7})
	c.Advance(Mark{Lane: "2", Seq: 8})
	text := c.Text("log")
	if _, err := ParseCursor("other", text); err == nil {
		t.Error("another log took it")
	}
	for size := range len(text) {
		if _, err := ParseCursor("log", text[:size]); err == nil {
			t.Errorf("%q was taken", text[:size])
		}
	}
}

func FuzzParseCursor(f *testing.F) {
	c := Cursor{Node: 1, Position: 2}
	c.Advance(Mark{Lane: "1.0/3", Seq: 4})
	f.Add(c.Text("log"))
	f.Fuzz(func(t *testing.T, text string) {
		parsed, err := ParseCursor("log", text)
		if err != nil {
			return
		}
		again, err := ParseCursor("log", parsed.Text("log"))
		if err != nil || !reflect.DeepEqual(parsed, again) {
			t.Errorf("%+v came back as %+v, %v", parsed, again, err)
		}
	})
}

func TestAClientCanTellWhichNodeGaveACursor(t *testing.T) {
	for text, want := range map[string]uint64{Cursor{Node: 300, Position: 7}.Text("log"): 300, "AQ": 0, "at.!": 0} {
		if got := wire.CursorNode(text); got != want {
			t.Errorf("%s gave %d", text, got)
		}
	}
}
