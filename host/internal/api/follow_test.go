package api

import (
	"bytes"
	"strconv"
	"testing"

	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestEventsWithLongCursorsAreSentInSmallPieces(t *testing.T) {
	r := reader[int]{}
	r.read = func(_ uint64, limit int) (entries []entry[int], next uint64, _ error) {
		for range limit {
			next++
			mark := feed.Mark{Lane: "chat/" + strconv.FormatUint(next, 10), Seq: next}
			entries = append(entries, entry[int]{position: next, mark: mark})
		}
		return entries, next, nil
	}
	events, largest := 0, 0
	_, err := r.sendEvents(func(text []byte) error {
		events += bytes.Count(text, []byte("\ndata: 0\n\n"))
		largest = max(largest, cap(text))
		return nil
	})
	testkit.Check(t, err)
	if events != defaultPage || largest > 2*writeSize {
		t.Errorf("%d events were sent from a buffer of %d bytes", events, largest)
	}
}
