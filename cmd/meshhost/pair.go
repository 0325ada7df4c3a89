package main

import (
	"github.com/spf13/cobra"
)

func pairCommand() *cobra.Command {
	decide := func(decision, short string) *cobra.Command {
		return remote(decision+" ID", short, cobra.ExactArgs(1), func(s session) error {
			entry, err := s.Decide(s.ctx, s.args[0], decision)
			if err != nil {
				return err
			}
			rows := []row{{entry.AgentName, entry.Status}}
			// The chatixia agent discards the secret with which it could collect its token, so the admin passes it on.
			if entry.DeviceToken != "" {
				rows = append(rows, row{entry.DeviceToken})
			}
			return show(s.cmd, entry, rows...)
		})
	}
	return group("pair", "Let new devices in as agents",
		remote("code", "Make a single-use code for a device", cobra.NoArgs, func(s session) error {
			code, err := s.PairingCode(s.ctx)
			if err != nil {
				return err
			}
			return show(s.cmd, code, row{code.Code})
		}),
		remote("list", "List the devices and their requests", cobra.NoArgs, listPairings),
		decide("approve", "Let a device in, and print its token this once"),
		decide("reject", "Turn a device down"),
		decide("revoke", "End a device's access and its sockets"))
}

func listPairings(s session) error {
	entries, err := s.Pairings(s.ctx)
	if err != nil {
		return err
	}
	rows := []row{{"ID", "AGENT", "PEER", "STATUS"}}
	for _, e := range entries {
		rows = append(rows, row{e.ID, e.AgentName, e.PeerID, e.Status})
	}
	return show(s.cmd, entries, rows...)
}
