package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"
)

func logsCommand() *cobra.Command {
	var follow bool
	var count int
	cmd := remote("logs POOL", "Print what a pool's plugin logged", cobra.ExactArgs(1), func(s session) error {
		var after uint64
		for wait := time.Duration(0); ; wait, count = 25*time.Second, 1000 {
			page, err := s.Logs(s.ctx, s.args[0], after, count, wait)
			if s.ctx.Err() != nil {
				return nil // interrupted, which is how following ends
			} else if err != nil {
				return err
			}
			for _, line := range page.Lines {
				after = line.Seq
				if err := show(s.cmd, line, row{fmt.Sprintf("%s %-5s [%d] %s", line.Time.Format(time.RFC3339), line.Level, line.Container, line.Text)}); err != nil {
					return err
				}
			}
			if !follow {
				return nil
			}
			after = max(after, 1) // from now on, every line
		}
	})
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on printing new lines")
	cmd.Flags().IntVarP(&count, "lines", "n", 200, "how many of the last lines to print")
	return cmd
}
