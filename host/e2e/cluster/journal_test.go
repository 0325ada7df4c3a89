//go:build unix

package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// settledJournal gives every summary, and what a search finds, once no work is left.
func (c *cluster) settledJournal() (nodes []client.TOCNode, hits []string) {
	via := c.client(1)
	testkit.Eventually(c.T, "the outbox is empty", func() bool {
		_ = via.RollUp(c.Context())
		outbox, err := via.JournalOutbox(c.Context())
		return err == nil && len(outbox.Entries) == 0
	})
	nodes = must(via.TOC(c.Context(), "", ""))(c).Nodes
	for i := range nodes {
		nodes[i].Version, nodes[i].Written = 0, time.Time{}
	}
	for _, hit := range must(c.nodes[len(c.nodes)-1].Search(c.Context(), "w7", 1000))(c).Hits {
		hits = append(hits, hit.EventID+hit.NodeID+hit.Text)
	}
	slices.Sort(hits)
	return nodes, hits
}

func TestKillsLeaveTheJournalAsAnUndisturbedRunDoes(t *testing.T) {
	c, random := processes(t, 3, nil), testkit.Random(t)
	events, at := make([]client.Event, 6000), time.Date(2024, 1, 29, 0, 0, 0, 0, time.UTC)
	for i := range events {
		var text strings.Builder
		for range 12 {
			fmt.Fprintf(&text, "w%d ", random.IntN(200))
		}
		at = at.Add(time.Second + time.Duration(random.IntN(60)/59)*time.Hour)
		events[i] = client.Event{ID: fmt.Sprint(i), Time: at, Text: text.String()}
	}
	calm := &cluster{T: t, Network: testkit.NewNetwork(t)}
	calm.add(nil).start()
	must(calm.client(1).Ingest(t.Context(), events))(c)
	wantNodes, wantHits := calm.settledJournal()

	random.Shuffle(2000, func(i, j int) { events[3*i], events[3*j] = events[3*j], events[3*i] })
	must(c.client(1).Ingest(t.Context(), events[:1]))(c)
	for chunk := range slices.Chunk(events, 1200) {
		owner, sent := c.ownerOf("_journal"), make(chan error)
		go func() {
			_, err := c.client(owner.id).Ingest(t.Context(), chunk)
			sent <- err
			_ = owner.RollUp(t.Context())
		}()
		time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
		if owner.crash(); random.IntN(3) > 0 {
			c.node(1+owner.id%3).awaitRecovery("_journal", owner.id)
		}
		owner.start()
		testkit.Check(t, <-sent)
		c.awaitAllAlive()
	}
	nodes, hits := c.settledJournal()
	if len(wantNodes) < 50 || len(wantHits) < 200 || !reflect.DeepEqual(nodes, wantNodes) || !slices.Equal(hits, wantHits) {
		t.Errorf("%d nodes and %d hits differ from the undisturbed %d and %d", len(nodes), len(hits), len(wantNodes), len(wantHits))
	}
}

func TestAFormerOwnersIndexGoesWhenEventsAreErased(t *testing.T) {
	c := processes(t, 3, nil)
	events := []client.Event{{ID: "secret", Time: time.Now(), Text: "swordfish"}, {ID: "other", Time: time.Now(), Text: "trout"}}
	must(c.client(1).Ingest(t.Context(), events))(c)
	must(c.client(1).Search(t.Context(), "swordfish", 0))(c)
	former := c.ownerOf("_journal")
	index := filepath.Join(former.flags["data"], "index")
	must(os.Stat(index))(c)

	former.crash()
	survivor := c.node(1 + former.id%3)
	survivor.awaitRecovery("_journal", former.id)
	must(c.client(survivor.id).DeleteEvents(t.Context(), client.EventSelection{IDs: []string{"secret"}}))(c)
	former.start()
	testkit.Eventually(t, "the index is removed", func() bool {
		_, err := os.Stat(index)
		return os.IsNotExist(err)
	})
	if found := must(former.Search(t.Context(), "swordfish trout", 0))(c); len(found.Hits) != 1 {
		t.Errorf("found %+v", found)
	}
}
