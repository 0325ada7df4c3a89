package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func journalCommand() *cobra.Command {
	events := addPageFlags(remote("events", "List events by time", cobra.NoArgs, listEvents))
	addEventFilters(events)
	toc := remote("toc [NODE]", "List the summaries, or print one", cobra.MaximumNArgs(1), showTOC)
	toc.Flags().String("level", "", "list only segment, day, week, month or year")
	toc.Flags().Int("version", 0, "print this version instead of the latest")
	search := remote("search WORDS...", "Find events and summaries", cobra.MinimumNArgs(1), searchJournal)
	search.Flags().Int("limit", 20, "the most hits")
	addEventFilters(search)
	rebuild := remote("rebuild", "Make the search index anew", cobra.NoArgs, rebuildJournal)
	rebuild.Flags().Bool("summaries", false, "write every summary again instead")
	return group("journal", "Store, summarize and search events", events, toc, search, rebuild,
		deleteEventsCommand(), retentionCommand(),
		remote("ingest FILE", "Store the events of a JSON Lines file, or - for standard input", cobra.ExactArgs(1), ingest),
		remote("rollup", "Summarize all closed periods now", cobra.NoArgs, func(s session) error { return s.RollUp(s.ctx) }),
		remote("outbox", "List unfinished work, and what is set aside", cobra.NoArgs, showJournalOutbox),
		remote("retry", "Try again what has failed", cobra.NoArgs, func(s session) error { return s.RetryJournal(s.ctx) }),
		remote("summarizer [POOL]", "Have a pool write the summaries, or with none the stock module", cobra.MaximumNArgs(1), func(s session) error {
			return s.UseSummarizer(s.ctx, strings.Join(s.args, ""))
		}))
}

func addEventFilters(cmd *cobra.Command) {
	cmd.Flags().String("from", "", "only events at or after this time")
	cmd.Flags().String("to", "", "only events before this time")
	cmd.Flags().String("session", "", "only events of this session")
}

func ingest(s session) error {
	file, size, err := openInput(s.args[0])
	if err != nil {
		return err
	}
	defer file.Close()
	bar := progress(size, "ingesting")
	done, err := s.IngestFrom(s.ctx, io.TeeReader(file, bar))
	_ = bar.Exit() // it only draws
	counts := fmt.Sprintf("%d events stored, %d already there", done.Stored, done.Duplicates)
	if done.Conflicts > 0 {
		counts += fmt.Sprintf(", %d in conflict", done.Conflicts)
	}
	if done.Expired > 0 {
		counts += fmt.Sprintf(", %d older than the retention and not stored", done.Expired)
	}
	if err != nil {
		return fmt.Errorf("%s: %w\nbefore that: %s; ingesting the file again is safe", s.args[0], err, counts)
	}
	if err := show(s.cmd, done, row{counts}); err != nil {
		return err
	}
	if done.Conflicts > 0 {
		return fmt.Errorf("%s: conflict: %d not stored, because a different event has the same event_id, first %q; "+
			"give each event an id of its own, or none", s.args[0], done.Conflicts, done.FirstConflict)
	}
	return nil
}

func oneLine(text string) string {
	return fmt.Sprintf("%.100s", strings.Join(strings.Fields(text), " "))
}

func listEvents(s session) error {
	page, err := s.Events(s.ctx, client.EventQuery{
		From: text(s.cmd, "from"), To: text(s.cmd, "to"), SessionID: text(s.cmd, "session"), After: text(s.cmd, "after"), Limit: number(s.cmd, "limit"),
	})
	if err != nil {
		return err
	}
	rows := []row{{"EVENT", "TIME", "ROLE", "TEXT"}}
	for _, e := range page.Events {
		rows = append(rows, row{e.ID, e.Time.Format(time.RFC3339), cmp.Or(e.Role, "-"), oneLine(e.Text)})
	}
	if page.Next != "" {
		fmt.Fprintf(os.Stderr, "there may be more: --after %q\n", page.Next)
	}
	return show(s.cmd, page, rows...)
}

func showTOC(s session) error {
	if len(s.args) == 1 {
		return showNode(s)
	}
	all, rows := client.TOC{Nodes: []client.TOCNode{}}, []row{{"NODE", "STATE", "VERSION", "EVENTS", "TITLE"}}
	for after, more := "", true; more; more = after != "" {
		page, err := s.TOC(s.ctx, text(s.cmd, "level"), after)
		if err != nil {
			return err
		}
		all.Nodes, after = append(all.Nodes, page.Nodes...), page.Next
	}
	for _, n := range all.Nodes {
		rows = append(rows, row{n.ID, n.State, n.Version, n.Events, oneLine(n.Title)})
	}
	return show(s.cmd, all, rows...)
}

func showNode(s session) error {
	n, err := s.TOCNode(s.ctx, s.args[0], number(s.cmd, "version"))
	if err != nil {
		return err
	}
	rows := []row{{"title", n.Title}, {"state", strings.TrimSpace(string(n.State) + " " + n.Error)}, {"version", n.Version}, {"keywords", strings.Join(n.Keywords, ", ")}}
	for _, b := range n.Bullets {
		rows = append(rows, row{"bullet", fmt.Sprintf("%s %v", b.Text, b.EventIDs)})
	}
	for _, child := range n.Children {
		rows = append(rows, row{"child", child})
	}
	return show(s.cmd, n, rows...)
}

func searchJournal(s session) error {
	found, err := s.SearchJournal(s.ctx, client.SearchQuery{
		Words: strings.Join(s.args, " "), Limit: number(s.cmd, "limit"),
		From: text(s.cmd, "from"), To: text(s.cmd, "to"), SessionID: text(s.cmd, "session"),
	})
	if err != nil {
		return err
	} else if found.Partial {
		fmt.Fprintln(os.Stderr, "the index is still catching up, so there may be more")
	}
	rows := []row{{"SCORE", "ID", "TIME", "TEXT"}}
	for _, hit := range found.Hits {
		passage := cmp.Or(hit.Passage, oneLine(hit.Text)) // a node of the first release gives none
		score := fmt.Sprintf("%.3f", hit.Score)
		rows = append(rows, row{score, hit.EventID + hit.NodeID, hit.Time.Format(time.RFC3339), passage})
	}
	if len(found.Hits) > 0 && len(found.Hits) == number(s.cmd, "limit") {
		fmt.Fprintln(os.Stderr, "there may be more: raise --limit, or narrow the search with --from, --to or --session")
	}
	return show(s.cmd, found, rows...)
}

// rebuildJournal waits until the work is done. The node goes on with it if the command is stopped.
func rebuildJournal(s session) error {
	summaries := text(s.cmd, "summaries") == "true"
	if err := s.Rebuild(s.ctx, summaries); err != nil {
		return err
	}
	for ; ; time.Sleep(100 * time.Millisecond) {
		switch now, err := s.Stats(s.ctx); {
		case err != nil:
			return err
		case summaries && now.Journal.Unsummarized == 0:
			return s.RollUp(s.ctx)
		case !summaries && now.Journal.Unindexed == 0:
			return show(s.cmd, now.Journal, row{fmt.Sprintf("%d events indexed", now.Journal.Events)})
		}
	}
}

func showJournalOutbox(s session) error {
	outbox, err := s.JournalOutbox(s.ctx)
	if err != nil {
		return err
	}
	rows := []row{{"ACTION", "TARGET", "STATE", "ATTEMPTS", "ERROR"}}
	for _, e := range outbox.Entries {
		rows = append(rows, row{e.Action, e.Target, e.State, e.Attempts, oneLine(e.Error)})
	}
	if outbox.More {
		noteMore("these are the first of each kind")
	}
	return show(s.cmd, outbox, rows...)
}
