package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func deleteEventsCommand() *cobra.Command {
	cmd := remote("delete [EVENT...]", "Erase events, and what summaries and the index hold of them",
		cobra.ArbitraryArgs, deleteEvents)
	addEventFilters(cmd)
	return cmd
}

func deleteEvents(s session) error {
	// An unset shell variable must not widen what is deleted.
	for _, name := range []string{"session", "from", "to"} {
		if s.cmd.Flag(name).Changed && text(s.cmd, name) == "" {
			return fmt.Errorf("--%s is empty; give it a value, or leave it out", name)
		}
	}
	done, err := s.DeleteEvents(s.ctx, client.EventSelection{
		IDs: s.args, SessionID: text(s.cmd, "session"), From: text(s.cmd, "from"), To: text(s.cmd, "to"),
	})
	if err != nil {
		return err
	}
	return show(s.cmd, done, row{fmt.Sprintf("%d events deleted", done.Deleted)})
}

func retentionCommand() *cobra.Command {
	return remote("retention [AGE]", "Tell how long events are kept, or set it, as in 90d; off keeps them for good",
		cobra.MaximumNArgs(1), func(s session) error {
			if len(s.args) == 0 {
				return showRetention(s)
			}
			return setRetention(s)
		})
}

func showRetention(s session) error {
	maxAge, err := s.JournalRetention(s.ctx)
	if err != nil {
		return err
	}
	return show(s.cmd, map[string]client.Duration{"max_age": client.Duration(maxAge)}, row{describeRetention(maxAge)})
}

func setRetention(s session) error {
	var maxAge client.Duration
	if s.args[0] != "off" {
		if err := maxAge.UnmarshalText([]byte(s.args[0])); err != nil {
			return err
		}
	}
	done, err := s.SetJournalRetention(s.ctx, time.Duration(maxAge))
	if err != nil {
		return err
	}
	outcome := fmt.Sprintf("%s; %d events deleted", describeRetention(time.Duration(maxAge)), done.Deleted)
	if done.Pending {
		outcome += "; older ones wait for a sweep, which a node starts only after its first minute"
	}
	return show(s.cmd, done, row{outcome})
}

func describeRetention(maxAge time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case maxAge == 0:
		return "events are kept for good"
	case maxAge%day == 0:
		return fmt.Sprintf("events are kept for %dd", maxAge/day)
	}
	return fmt.Sprintf("events are kept for %s", maxAge)
}
