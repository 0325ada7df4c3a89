package main

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

// completionTimeout keeps a silent node from hanging the shell.
const completionTimeout = 2 * time.Second

// addCompletions offers names for the arguments and flags of cmd and all below it.
// It goes by the usage line, so a new verb needs nothing more.
func addCompletions(cmd *cobra.Command) {
	for _, verb := range cmd.Commands() {
		addCompletions(verb)
	}
	pools, modules := fromNode(poolNames), fromNode(moduleNames)
	for flag, complete := range map[string]cobra.CompletionFunc{
		"pool": pools, "module": modules, "placement-module": modules,
		"lang": cobra.FixedCompletions(slices.Sorted(maps.Keys(languages)), cobra.ShellCompDirectiveNoFileComp),
	} {
		if cmd.Flag(flag) != nil {
			_ = cmd.RegisterFlagCompletionFunc(flag, complete) // fails only if the flag has its own
		}
	}
	if !cmd.HasParent() || cmd.Flag("url") == nil {
		return
	}
	offers := map[string]cobra.CompletionFunc{"POOL": pools, "METHOD": cobra.NoFileCompletions}
	if noun := cmd.Parent().Name(); noun == "module" || noun == "pool" && cmd.Name() == "create" {
		offers["NAME"] = modules // a new pool runs the module of its name
	} else if noun == "pool" {
		offers["NAME"] = pools
	}
	words := strings.Fields(cmd.Use)[1:]
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		if len(args) < len(words) && offers[words[len(args)]] != nil {
			return offers[words[len(args)]](cmd, args, typed)
		}
		return nil, cobra.ShellCompDirectiveDefault
	}
}

// fromNode completes with the names that the command's node lists, and with none if it can't be asked.
func fromNode(list func(session) ([]string, error)) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, typed string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		s := session{ctx: ctx}
		t, err := findTarget(cmd)
		if err == nil {
			s.Client, err = t.client()
		}
		if err == nil {
			names, err = list(s)
		}
		if err != nil {
			cobra.CompDebugln(err.Error(), false)
		}
		return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, typed) }), cobra.ShellCompDirectiveNoFileComp
	}
}

func poolNames(s session) (names []string, err error) {
	list, err := s.Pools(s.ctx)
	for _, pool := range list.Pools {
		names = append(names, pool.Name)
	}
	return names, err
}

func moduleNames(s session) (names []string, err error) {
	list, err := s.Modules(s.ctx)
	for _, module := range list.Modules {
		names = append(names, module.Name)
	}
	return names, err
}
