package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/spf13/cobra"
)

type row []any

func wantsJSON(cmd *cobra.Command) bool { return text(cmd, "json") == "true" }

// show prints value as JSON if that was asked for, and otherwise the rows as a table.
func show(cmd *cobra.Command, value any, rows ...row) error {
	if wantsJSON(cmd) {
		return json.NewEncoder(os.Stdout).Encode(value)
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, r := range rows {
		cells := make([]string, len(r))
		for i, cell := range r {
			cells[i] = printable(fmt.Sprint(cell), "")
		}
		if _, err := fmt.Fprintln(table, strings.Join(cells, "\t")); err != nil {
			return err
		}
	}
	return table.Flush()
}

// printable escapes the control characters that are not in keep, so that a
// plugin's text can't steer the terminal or forge a line.
func printable(text, keep string) string {
	var out strings.Builder
	for _, r := range text {
		if unicode.IsControl(r) && !strings.ContainsRune(keep, r) {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}
