package main

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/meshhost/meshhost/host/client"
)

// readFlagsAsFilesDo makes the integer and duration flags of a command, and of all under it, read their values as
// files and variables do. On its own, pflag takes 010 for octal and knows no days.
func readFlagsAsFilesDo(cmd *cobra.Command) {
	wrap := func(flag *pflag.Flag) {
		switch flag.Value.Type() {
		case "int", "int8", "int16", "int32", "int64", "uint", "uint8", "uint16", "uint32", "uint64":
			flag.Value = decimalFlag{flag.Value}
		case "duration":
			flag.Value = durationFlag{flag.Value}
			if flag.DefValue == "0s" {
				flag.DefValue = "0" // which the help leaves out, whatever the flag's type
			}
		}
	}
	cmd.Flags().VisitAll(wrap)
	cmd.PersistentFlags().VisitAll(wrap)
	for _, child := range cmd.Commands() {
		readFlagsAsFilesDo(child)
	}
}

type decimalFlag struct{ pflag.Value }

// leadingZeros does not match the prefix of 0x10, which leaves no doubt about its base.
var leadingZeros = regexp.MustCompile(`^([+-]?)0[0_]*([0-9])`)

func trimZeros(number string) string {
	return leadingZeros.ReplaceAllString(strings.TrimSpace(number), "$1$2")
}

func (f decimalFlag) Set(text string) error {
	err := f.Value.Set(trimZeros(text))
	switch {
	case errors.Is(err, strconv.ErrRange):
		return errors.New("the number is out of range")
	case err != nil:
		return errors.New("write a whole number, such as 10")
	}
	return nil
}

type durationFlag struct{ pflag.Value }

func (f durationFlag) Set(text string) error {
	var duration client.Duration
	if err := duration.UnmarshalText([]byte(text)); err != nil {
		return err
	}
	return f.Value.Set(duration.String())
}

// parseSeconds reads a bare number of seconds, or a duration.
func parseSeconds(text string) (int64, error) {
	if seconds, err := strconv.ParseInt(trimZeros(text), 0, 64); err == nil {
		return seconds, nil
	}
	var duration client.Duration
	if err := duration.UnmarshalText([]byte(text)); err != nil {
		return 0, err
	}
	if time.Duration(duration)%time.Second != 0 {
		return 0, fmt.Errorf("%s is not a whole number of seconds", duration)
	}
	return int64(time.Duration(duration) / time.Second), nil
}
