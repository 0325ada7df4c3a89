package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func backlogCommand() *cobra.Command {
	return remote("backlog NAME", "Show what waits in a pool, and why", cobra.ExactArgs(1), showBacklog)
}

func deadLettersCommand() *cobra.Command {
	list := remote("dead-letters NAME", "List a pool's parked messages and timers", cobra.ExactArgs(1), listDeadLetters)
	list.Flags().String("after", "", "start past the letter with this name")
	discard := remote("discard NAME [LETTER...]", "Delete dead letters, by name or id", cobra.MinimumNArgs(1), discardDeadLetters)
	discard.Flags().Bool("all", false, "delete all of the pool's")
	list.AddCommand(discard, remote("retry NAME [LETTER...]", "Deliver dead letters again: those named, or all", cobra.MinimumNArgs(1), retryDeadLetters))
	return list
}

// age gives how long ago something was, or "-" for the zero time.
func age(since time.Time) string {
	if since.IsZero() {
		return "-"
	}
	return max(time.Since(since), 0).Round(time.Second).String()
}

// usageRows gives the lines about a pool's bytes and messages.
func usageRows(u client.PoolUsage) []row {
	rows := []row{{"stored bytes", u.StoredBytes}, {"backlog", u.Backlog.Messages}}
	if u.Backlog.Messages > 0 {
		rows = append(rows, row{"oldest", age(u.Backlog.Oldest)})
	}
	if u.Backlog.LastError != "" {
		rows = append(rows, row{"last error", u.Backlog.LastError})
	}
	rows = append(rows, row{"dead letters", u.DeadLetters})
	if u.Partial {
		rows = append(rows, row{"note", "these figures leave out containers whose node did not answer, or has yet to count them"})
	}
	return rows
}

func describeRetry(r client.Retry) string {
	text := fmt.Sprintf("for %s, with pauses of up to %s", r.For, r.MaxDelay)
	if r.Attempts > 0 {
		return fmt.Sprintf("%d attempts or %s", r.Attempts, text)
	}
	return text
}

func showBacklog(s session) error {
	backlog, err := s.Backlog(s.ctx, s.args[0])
	if err != nil {
		return err
	}
	rows := usageRows(backlog.PoolUsage)
	if len(backlog.Lanes) > 0 {
		rows = append(rows, row{}, row{"CONTAINER", "TO", "MESSAGES", "BYTES", "OLDEST", "LAST ERROR"})
	}
	for _, lane := range backlog.Lanes {
		rows = append(rows, row{lane.Container, lane.To, lane.Messages, lane.Bytes, age(lane.Oldest), lane.LastError})
	}
	if len(backlog.Lanes) == client.MaxLanes {
		fmt.Fprintf(os.Stderr, "there may be more lanes: these are the %d that have waited longest\n", client.MaxLanes)
	}
	return show(s.cmd, backlog, rows...)
}

func listDeadLetters(s session) error {
	page, err := s.DeadLetters(s.ctx, s.args[0], text(s.cmd, "after"))
	if err != nil {
		return err
	}
	rows := letterRows(page.DeadLetters)
	if page.Next != "" {
		rows = append(rows, row{}, row{"there are more: add --after " + page.Next})
	}
	return show(s.cmd, page, rows...)
}

func letterRows(letters []client.DeadLetter) []row {
	rows := []row{{"DEAD LETTER", "TO", "TOPIC", "SINCE", "REASON"}}
	for _, l := range letters {
		rows = append(rows, row{l.Name, l.To, l.Topic, l.Time.Format(time.RFC3339), l.Reason})
	}
	return rows
}

func retryDeadLetters(s session) error {
	pool, ids := s.args[0], s.args[1:]
	if len(ids) == 0 {
		result, err := s.RetryAllDeadLetters(s.ctx, pool)
		return s.showSettled("delivered", result, err)
	}
	result, err := s.RetryDeadLetters(s.ctx, pool, ids...)
	return s.showSettled("delivered", result, err)
}

func discardDeadLetters(s session) error {
	pool, ids, all := s.args[0], s.args[1:], text(s.cmd, "all") == "true"
	if all == (len(ids) > 0) {
		return errors.New("name the letters to discard, or give --all")
	}
	if all {
		result, err := s.DiscardAllDeadLetters(s.ctx, pool)
		return s.showSettled("discarded", result, err)
	}
	result, err := s.DiscardDeadLetters(s.ctx, pool, ids...)
	return s.showSettled("discarded", result, err)
}

// showSettled fails if any letter is still parked.
func (s session) showSettled(verb string, result client.DeadLetterResult, err error) error {
	if err != nil {
		return err
	}
	rows := []row{{fmt.Sprintf("%d %s", result.Done, verb)}}
	for _, failure := range result.Failures {
		rows = append(rows, row{failure.Name, failure.Error.Message})
	}
	if err := show(s.cmd, result, rows...); err != nil {
		return err
	}
	if result.Failed > 0 {
		return fmt.Errorf("still parked: %d", result.Failed)
	}
	return nil
}
