package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func logsCommand() *cobra.Command {
	var follow bool
	var count int
	cmd := remote("logs POOL", "Print what a pool's plugin logged", cobra.ExactArgs(1), func(s session) error {
		after := uint64(1) // below every line's, where 0 would ask for the last ones
		printLine := func(line client.LogLine) error {
			after = line.Seq
			return show(s.cmd, line, row{fmt.Sprintf("%s %-5s [%d] %s", line.Time.Format(time.RFC3339), line.Level, line.Container, line.Text)})
		}
		page, err := s.Logs(s.ctx, s.args[0], 0, count, 0)
		for i := 0; i < len(page.Lines) && err == nil; i++ {
			err = printLine(page.Lines[i])
		}
		if err == nil && follow {
			err = s.FollowLogs(s.ctx, s.args[0], after, printLine)
		}
		if s.ctx.Err() != nil {
			return nil // interrupted, which is how following ends
		}
		return err
	})
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on printing new lines")
	cmd.Flags().IntVarP(&count, "lines", "n", 200, "how many of the last lines to print")
	return cmd
}
