package main

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func stateCommand() *cobra.Command {
	cmd := remote("state NAME [CONTAINER [KEY]]", "List the keys of a pool or of one container, or print a key's value", cobra.RangeArgs(1, 3), showState)
	cmd.Flags().String("prefix", "", "list only the keys that start so")
	return cmd
}

func showState(s session) error {
	pool, err := s.Pool(s.ctx, s.args[0])
	first, last := 0, pool.Containers-1
	if err == nil && len(s.args) > 1 {
		if first, err = strconv.Atoi(s.args[1]); err != nil {
			return fmt.Errorf("the container is %q; it must be a number", s.args[1])
		}
		last = first
	}
	if err != nil {
		return err
	} else if len(s.args) == 3 {
		return showValue(s, first)
	}
	type key struct {
		Container int `json:"container"`
		client.StateEntry
	}
	keys, rows := []key{}, []row{{"CONTAINER", "KEY", "BYTES"}}
	for container := first; container <= last; container++ {
		for page, more := (client.StatePage{}), true; more; more = page.Next != nil {
			if page, err = s.StateKeys(s.ctx, pool.Name, container, text(s.cmd, "prefix"), page.Next); err != nil {
				return err
			}
			for _, e := range page.Entries {
				keys, rows = append(keys, key{container, e}), append(rows, row{container, bodyText(client.Payload{Body: e.Key, BodyBase64: e.KeyBase64}), e.Size})
			}
		}
	}
	return show(s.cmd, map[string][]key{"entries": keys}, rows...)
}

func showValue(s session, container int) error {
	entry, err := s.StateValue(s.ctx, s.args[0], container, s.args[2])
	if err != nil {
		return err
	} else if wantsJSON(s.cmd) {
		return show(s.cmd, entry)
	}
	return printBytes(entry.Bytes())
}

// printBytes escapes them for a terminal, and leaves them as they are for a pipe or a file.
func printBytes(body []byte) error {
	if info, err := os.Stdout.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
		_, err = fmt.Println(printable(strings.TrimSuffix(string(body), "\n"), "\n\t"))
		return err
	}
	_, err := os.Stdout.Write(body)
	return err
}
