package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func tokenCommand() *cobra.Command {
	var spec client.TokenSpec
	var scopes []string
	create := remote("create NAME", "Make a token, and print it this once", cobra.ExactArgs(1), func(s session) error {
		spec.Name = s.args[0]
		for _, scope := range scopes {
			spec.Scopes = append(spec.Scopes, client.Scope(scope))
		}
		token, err := s.CreateToken(s.ctx, spec)
		if err != nil {
			return err
		}
		return show(s.cmd, token, row{token.Secret})
	})
	create.Flags().StringSliceVar(&scopes, "scope", nil, "admin, deploy, call, read or agent; repeatable")
	create.Flags().StringSliceVar(&spec.Pools, "pool", nil, "tie it to a pool, or to those that start so with *; repeatable")
	create.Flags().DurationVar((*time.Duration)(&spec.TTL), "ttl", 0, "let it expire after this long")
	return group("token", "Make and revoke tokens", create,
		remote("list", "List the tokens", cobra.NoArgs, listTokens),
		remote("revoke NAME", "End a token on every node", cobra.ExactArgs(1), func(s session) error { return s.RevokeToken(s.ctx, s.args[0]) }))
}

func listTokens(s session) error {
	list, err := s.Tokens(s.ctx)
	if err != nil {
		return err
	}
	rows := []row{{"NAME", "ID", "SCOPES", "POOLS", "EXPIRES"}}
	for _, t := range list.Tokens {
		expires := "never"
		if t.TTL > 0 {
			expires = t.Created.Add(time.Duration(t.TTL)).Format(time.RFC3339)
		}
		rows = append(rows, row{t.Name, t.ID, strings.Trim(fmt.Sprint(t.Scopes), "[]"), cmp.Or(strings.Join(t.Pools, " "), "all"), expires})
	}
	return show(s.cmd, list, rows...)
}
