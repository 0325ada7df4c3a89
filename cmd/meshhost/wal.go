package main

import (
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host"
)

func walCommand() *cobra.Command {
	dump := &cobra.Command{Use: "dump [FILE|FOLDER]", Short: "Print the changes of address that a node has logged", Args: cobra.MaximumNArgs(1), RunE: dumpWAL}
	return group("wal", "Read the address table's write-ahead logs", addFolderFlags(dump))
}

func dumpWAL(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		t, err := findTarget(cmd)
		if err != nil {
			return err
		}
		args = []string{t.folder}
	}
	files, err := host.ReadWAL(args[0])
	if err != nil {
		return err
	}
	rows := []row{{"TIME", "POOL", "CONTAINER", "OLD NODE", "NEW NODE"}}
	for _, f := range files {
		for _, r := range f.Records {
			rows = append(rows, row{r.Time.Format(time.RFC3339Nano), r.Pool, r.Container, r.Old, r.New})
		}
		if f.Torn > 0 {
			fmt.Fprintf(os.Stderr, "meshhost: %s ends in %d bytes of a torn record, which a start cuts\n", printable(f.Path, ""), f.Torn)
		}
	}
	return show(cmd, map[string][]host.WAL{"files": append([]host.WAL{}, files...)}, rows...)
}
