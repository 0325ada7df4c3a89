package document

import (
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestIDsComeFromTheContentAndItsCount(t *testing.T) {
	at := time.Date(2024, 2, 1, 9, 0, 0, 0, time.UTC)
	ids := EventIDs{}
	// The first release gave this hash, and journals hold it.
	const hash = "a9a09adffdebcff80db6270d25f353ef"
	for _, c := range []struct {
		event wire.Event
		want  string
	}{
		{wire.Event{Time: at}, hash},
		{wire.Event{Time: at, ID: "own"}, "own"},
		{wire.Event{Time: at.In(time.FixedZone("", 3600))}, hash + "-2"},
		{wire.Event{Time: at}, hash + "-3"},
	} {
		c.event.Text = "login failed for user 7"
		if err := ids.Assign(&c.event); err != nil || c.event.ID != c.want {
			t.Errorf("got %s, %v; want %s", c.event.ID, err, c.want)
		}
	}
}
