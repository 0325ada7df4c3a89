package main

import (
	"maps"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
)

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

func showAudit(s session) error {
	trail, err := s.Audit(s.ctx, text(s.cmd, "after"), number(s.cmd, "limit"))
	if err != nil {
		return err
	}
	rows := []row{{"SEQ", "TIME", "ACTOR", "ACTION", "OUTCOME", "DETAIL"}}
	for _, e := range trail.Entries {
		rows = append(rows, row{e.Seq, e.Time.Format(time.RFC3339), e.Actor, e.Action, e.Outcome, e.Detail})
	}
	return show(s.cmd, trail, rows...)
}
