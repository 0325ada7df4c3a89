package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func TestEveryNumberFlagReadsAsAFileDoes(t *testing.T) {
	integers := map[string]string{"010": "10", "08": "8", "000": "0", "0": "0", "100": "100", "0x10": "16", "1_0": "10"}
	durations := map[string]string{"7d": "168h0m0s", "1d 12h": "36h0m0s", "90s": "1m30s"}
	checked := 0
	var visit func(cmd *cobra.Command)
	visit = func(cmd *cobra.Command) {
		cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			var cases map[string]string
			if kind := flag.Value.Type(); strings.Contains(kind, "int") {
				cases = integers
			} else if strings.Contains(kind, "duration") {
				cases = durations
			}
			for text, want := range cases {
				checked++
				if err := flag.Value.Set(text); err != nil || flag.Value.String() != want {
					t.Errorf("%s --%s %s gave %s, %v; want %s",
						cmd.CommandPath(), flag.Name, text, flag.Value, err, want)
				}
			}
		})
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	visit(rootCommand())
	if checked < 100 {
		t.Errorf("only %d values were checked", checked)
	}
}

func TestBadNumberFlagsSayWhatToWrite(t *testing.T) {
	for line, want := range map[string]string{
		"pool create p --containers 1.5":                  "write a whole number",
		"pool create p --containers 99999999999999999999": "out of range",
		"bench p m --duration 5":                          "write a number with its unit",
	} {
		cmd, flags, err := rootCommand().Find(strings.Fields(line))
		if err == nil {
			err = cmd.ParseFlags(flags)
		}
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s gave %v; want %s", line, err, want)
		}
	}
}

func TestATaskTTLIsSecondsOrADuration(t *testing.T) {
	for text, want := range map[string]int64{"010": 10, "0x10": 16, "90s": 90, "7d": 604800} {
		if got, err := parseSeconds(text); got != want || err != nil {
			t.Errorf("%s gave %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "soon", "1500ms"} {
		if got, err := parseSeconds(text); err == nil {
			t.Errorf("%q gave %d", text, got)
		}
	}
}
