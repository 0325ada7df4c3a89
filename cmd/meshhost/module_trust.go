package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func trustCommand() *cobra.Command {
	return group("trust", "Admit only modules that certain keys have signed",
		remote("list", "List the trusted keys", cobra.NoArgs, func(s session) error { return s.showTrust(s.Trust(s.ctx)) }),
		remote("add KEY...", "Trust public keys, given as files or as list prints them", cobra.MinimumNArgs(1), func(s session) error {
			return s.editTrust(func(keys []string, key string) ([]string, error) { return append(keys, key), nil })
		}),
		remote("remove KEY...", "Stop trusting keys; with none left, every module is admitted", cobra.MinimumNArgs(1), func(s session) error {
			return s.editTrust(func(keys []string, key string) ([]string, error) {
				i := slices.Index(keys, key)
				if i < 0 {
					return nil, fmt.Errorf("the key %s is not among the trusted ones", key)
				}
				return slices.Delete(keys, i, i+1), nil
			})
		}))
}

// editTrust applies edit to the cluster's keys, for each key in the arguments.
func (s session) editTrust(edit func(keys []string, key string) ([]string, error)) error {
	given, err := readPublicKeys(s.args)
	if err != nil {
		return err
	}
	trust, err := s.Trust(s.ctx)
	trust.Previous = slices.Clone(trust.Keys)
	for i := 0; i < len(given) && err == nil; i++ {
		trust.Keys, err = edit(trust.Keys, string(given[i]))
	}
	if err != nil {
		return err
	}
	return s.showTrust(s.PutTrust(s.ctx, trust))
}

func (s session) showTrust(trust client.Trust, err error) error {
	if err != nil {
		return err
	}
	if len(trust.Keys) == 0 {
		return show(s.cmd, trust, row{"no key is trusted, so every module is admitted"})
	}
	rows := []row{{"KEY"}}
	for _, key := range trust.Keys {
		rows = append(rows, row{key})
	}
	return show(s.cmd, trust, rows...)
}
