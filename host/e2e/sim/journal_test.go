package sim

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/client"
)

var eventWord = regexp.MustCompile(`word[a-z]+`)

// journal stores events and deletes some, under a retention that others are about to pass. Exactly the rest
// must stay, and nothing that is gone may be left in a summary or be found.
func (l *load) journal() (check func()) {
	const maxAge = 48 * time.Hour
	via := l.patient(1)
	// Each event's id is also the one word of its text that no other has.
	var kept, expiring, deleted []string
	hasRetention := false
	l.every(time.Second, func() {
		if !hasRetention {
			_, err := via.SetJournalRetention(l.alive, maxAge)
			hasRetention = err == nil
		}
		number := len(kept) + len(expiring) + len(deleted)
		id := fmt.Sprintf("word%c%cx", 'a'+number/26%26, 'a'+number%26)
		event := client.Event{ID: id, Time: time.Now().Add(-l.between(0, 30*time.Hour)), Text: "It said " + id + "."}
		expires := l.chance(0.2)
		if expires {
			event.Time = time.Now().Add(time.Second - maxAge)
		}
		done, err := via.Ingest(l.alive, []client.Event{event})
		l.fail("an event", err)
		if done.Conflicts > 0 {
			l.t.Errorf("a repeat of event %s was taken for a conflict", id)
		}
		if expires {
			expiring = append(expiring, id)
			return
		}
		kept = append(kept, id)
		if l.chance(0.4) {
			i := l.intN(len(kept))
			l.deleteEvent(via, kept[i])
			deleted = append(deleted, kept[i])
			kept = slices.Delete(kept, i, i+1)
		}
	})

	return func() {
		slices.Sort(kept)
		l.await("the journal has settled", func() error {
			// Setting the retention again sweeps now, and not in some hours.
			if _, err := via.SetJournalRetention(l.alive, maxAge); err != nil {
				return err
			}
			return l.checkJournal(via, kept, deleted)
		})
		l.add("journal events", len(kept))
		l.add("erased journal events", len(expiring)+len(deleted))
	}
}

// deleteEvent repeats the request until it is answered, as the error of one that was cut short says to.
func (l *load) deleteEvent(via *client.Client, id string) {
	var err error
	for deadline := time.Now().Add(stormTime + recoveryTime); time.Now().Before(deadline) && l.alive.Err() == nil; {
		_, err = via.DeleteEvents(l.alive, client.EventSelection{IDs: []string{id}})
		if err == nil {
			break
		}
		time.Sleep(300 * time.Millisecond)
	}
	l.fail("deleting an event", err)
}

func (l *load) checkJournal(via *client.Client, want, deleted []string) error {
	page, eventsErr := via.Events(l.alive, client.EventQuery{})
	found, searchErr := via.Search(l.alive, "said", 1000)
	toc, tocErr := via.TOC(l.alive, "", "")
	if err := errors.Join(eventsErr, searchErr, tocErr); err != nil {
		return err
	}
	var versions []client.Summary
	for _, listed := range toc.Nodes {
		node, err := via.TOCNode(l.alive, listed.ID, 0)
		if err != nil {
			return err
		}
		versions = append(versions, node.Versions...)
	}

	for what, value := range map[string]any{"events": page.Events, "hits": found.Hits, "summaries": versions} {
		words := map[string]bool{}
		for _, word := range eventWord.FindAllString(fmt.Sprint(value), -1) {
			words[word] = true
		}
		got := slices.Sorted(maps.Keys(words))
		for _, word := range got {
			if slices.Contains(deleted, word) {
				l.t.Fatalf("not erased: the %s have %s", what, word)
			}
			// The owner's clock may be behind, or not proven yet.
			if !slices.Contains(want, word) {
				return fmt.Errorf("the %s have %s, which is past the retention", what, word)
			}
		}
		// A summary need not mention each of its events.
		if what != "summaries" && !slices.Equal(got, want) {
			return fmt.Errorf("the %s are %v, not %v", what, got, want)
		}
	}
	return nil
}
