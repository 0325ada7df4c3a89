package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func logsCommand() *cobra.Command {
	cmd := remote("logs POOL", "Print what a pool's plugin logged, on all nodes", cobra.ExactArgs(1), func(s session) error {
		if err := printLogs(s); s.ctx.Err() == nil {
			return err
		}
		return nil // interrupted, which is how following ends
	})
	cmd.Flags().BoolP("follow", "f", false, "go on printing new lines")
	cmd.Flags().IntP("lines", "n", 200, "how many of the last lines to print")
	return cmd
}

func printLogs(s session) error {
	page, err := s.ClusterLogs(s.ctx, s.args[0], "", number(s.cmd, "lines"), 0)
	for ; err == nil; page, err = s.ClusterLogs(s.ctx, s.args[0], page.Cursor, 1000, 5*time.Second) {
		for _, line := range page.Lines {
			if err := printLogLine(s.cmd, line); err != nil {
				return err
			}
		}
		if text(s.cmd, "follow") != "true" {
			return nil
		}
	}
	return err
}

func printLogLine(cmd *cobra.Command, line client.LogLine) error {
	if wantsJSON(cmd) {
		return show(cmd, line)
	}
	_, err := fmt.Println(formatLogLine(line))
	return err
}

// continuation starts each line of an entry after its first, so that a plugin's text can't pass for
// an entry of its own.
const continuation = "    | "

// formatLogLine keeps the tabs and line breaks that stack traces need, and escapes all other control characters.
func formatLogLine(line client.LogLine) string {
	message := strings.ReplaceAll(line.Text, "\r\n", "\n")
	message = strings.TrimRight(message, "\r\n")
	message = strings.ReplaceAll(printable(message, "\t\n"), "\n", "\n"+continuation)
	when := line.Time.Format(time.RFC3339)
	return fmt.Sprintf("%s node %d %-5s [%d] %s", when, line.Node, printable(line.Level, ""), line.Container, message)
}
