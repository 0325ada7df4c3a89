package main

import (
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
)

func TestFormatLogLine(t *testing.T) {
	const head = "2026-03-01T10:00:00Z node 1 info  [2] "
	for text, want := range map[string]string{
		"\t/app/main.go:12 +0x4":            "\t/app/main.go:12 +0x4",
		"main.f()\r\n\t/app/main.go:12\n":   "main.f()\n    | \t/app/main.go:12",
		"printed on Windows\r":              "printed on Windows",
		"a\n" + head + "forged":             "a\n    | " + head + "forged",
		"a\r" + head + "forged":             `a\r` + head + "forged",
		"\x1b[2J\x1b]0;title\a\b\v\f\u009b": `\x1b[2J\x1b]0;title\a\b\v\f\u009b`,
	} {
		when := time.Date(2026, 3, 1, 10, 0, 0, 0, time.UTC)
		got := formatLogLine(client.LogLine{Time: when, Node: 1, Level: "info", Container: 2, Text: text})
		if got != head+want {
			t.Errorf("%q is printed as %q", text, got)
		}
	}
}
