package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"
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
			printed := fmt.Sprintf("%s node %d %-5s [%d] %s", line.Time.Format(time.RFC3339), line.Node, line.Level, line.Container, line.Text)
			if err := show(s.cmd, line, row{printed}); err != nil {
				return err
			}
		}
		if text(s.cmd, "follow") != "true" {
			return nil
		}
	}
	return err
}
