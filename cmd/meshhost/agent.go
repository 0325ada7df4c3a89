package main

import (
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func agentCommand() *cobra.Command {
	one := func(find func(session) (client.Agent, error)) func(session) error {
		return func(s session) error {
			agent, err := find(s)
			return showAgents(s, agent, []client.Agent{agent}, err)
		}
	}
	return group("agent", "See the registry's agents",
		addPageFlags(remote("list", "List the agents", cobra.NoArgs, func(s session) error {
			list := func(after string, limit int) ([]client.Agent, error) { return s.Agents(s.ctx, after, limit) }
			agents, err := listUpToLimit(s, list, func(a client.Agent) string { return a.ID })
			return showAgents(s, agents, agents, err)
		})),
		remote("show ID", "Describe an agent", cobra.ExactArgs(1), one(func(s session) (client.Agent, error) { return s.Agent(s.ctx, s.args[0]) })),
		remote("route SKILL", "Pick an active agent with a skill", cobra.ExactArgs(1), one(func(s session) (client.Agent, error) { return s.Route(s.ctx, s.args[0]) })),
		remote("remove ID", "Remove an agent, until its next heartbeat", cobra.ExactArgs(1), func(s session) error { return s.RemoveAgent(s.ctx, s.args[0]) }))
}

func addPageFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("after", "", "start past this id")
	cmd.Flags().Int("limit", 0, "the most to list")
	return cmd
}

func showAgents(s session, value any, agents []client.Agent, err error) error {
	if err != nil {
		return err
	}
	rows := []row{{"AGENT", "HEALTH", "HOST", "SKILLS", "LAST HEARTBEAT"}}
	for _, a := range agents {
		rows = append(rows, row{a.ID, a.Health, a.Hostname, strings.Join(a.Capabilities.Skills, ","), a.LastHeartbeat.Format(time.RFC3339)})
	}
	return show(s.cmd, value, rows...)
}
