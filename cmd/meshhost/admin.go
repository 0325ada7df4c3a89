package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

const defaultAuditEntries = 100

func adminCommand() *cobra.Command {
	return group("admin", "Look after a node", remote("stats", "Count what the node and the journal hold", cobra.NoArgs, showStats), salvageCommand(),
		addPageFlags(remote("audit", "List the last changes, and who made them", cobra.NoArgs, showAudit)))
}

func showStats(s session) error {
	stats, err := s.Stats(s.ctx)
	if err != nil {
		return err
	}
	j := stats.Journal
	rows := []row{
		{"modules", stats.Modules}, {"pools", stats.Pools}, {"instances", stats.Instances},
		{"events", j.Events}, {"segments", j.Segments}, {"summarizer", j.Summarizer},
		{"waiting for the index", j.Unindexed}, {"waiting for a summary", j.Unsummarized}, {"set aside", j.SetAside},
	}
	for _, part := range slices.Sorted(maps.Keys(stats.Disk)) {
		rows = append(rows, row{"disk: " + part, humanize.IBytes(uint64(stats.Disk[part]))})
	}
	return show(s.cmd, stats, rows...)
}

// readAudit gives the last entries, or those past --after, and says if it leaves any out.
func readAudit(s session) (client.Audit, error) {
	after, limit := text(s.cmd, "after"), cmp.Or(number(s.cmd, "limit"), defaultAuditEntries)
	if limit < 0 {
		return client.Audit{}, fmt.Errorf("--limit is %d; it must be a count", limit)
	}
	if after == "" {
		newest, err := s.Audit(s.ctx, "", 1)
		if err != nil || len(newest.Entries) == 0 {
			return newest, err
		}
		last := newest.Entries[0].Seq
		earlier := last - min(last, uint64(limit))
		if earlier > 0 {
			noteMore("raise --limit for earlier entries, or add --after 0 to start with the oldest")
		}
		after = fmt.Sprint(earlier)
	}
	// A node's pages have 1,000 entries at most.
	trail, err := s.Audit(s.ctx, after, limit)
	for page := trail; err == nil && len(page.Entries) > 0; {
		after = fmt.Sprint(page.Entries[len(page.Entries)-1].Seq)
		wanted := limit - len(trail.Entries)
		page, err = s.Audit(s.ctx, after, max(wanted, 1))
		if wanted == 0 && len(page.Entries) > 0 {
			noteMore("add --after %s", after)
			break
		}
		trail.Entries = append(trail.Entries, page.Entries...)
	}
	return trail, err
}

func showAudit(s session) error {
	trail, err := readAudit(s)
	if err != nil {
		return err
	}
	rows := []row{{"SEQ", "TIME", "ACTOR", "ACTION", "OUTCOME", "DETAIL"}}
	for _, e := range trail.Entries {
		rows = append(rows, row{e.Seq, e.Time.Format(time.RFC3339), e.Actor, e.Action, e.Outcome, e.Detail})
	}
	return show(s.cmd, trail, rows...)
}
