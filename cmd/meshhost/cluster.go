package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func clusterCommand() *cobra.Command {
	cmd := group("cluster", "Look at and change the cluster",
		remote("status", "List the nodes, as one of them sees them", cobra.NoArgs, func(s session) error {
			cluster, err := s.Cluster(s.ctx)
			if err != nil {
				return err
			}
			return show(s.cmd, cluster, clusterRows(cluster)...)
		}),
		remote("secret", "Print the secret that admits a node", cobra.NoArgs, func(s session) error {
			secret, err := s.ClusterSecret(s.ctx)
			if err != nil {
				return err
			}
			return show(s.cmd, map[string]string{"secret": secret}, row{secret})
		}))
	cmd.AddCommand(layoutCommands()...)
	return cmd
}

func clusterRows(cluster client.Cluster) []row {
	rows := []row{{"NODE", "ADDRESS", "STATE", "CONTAINERS", "REPLICAS", "LABELS", "NOTES"}}
	for _, node := range cluster.Nodes {
		var labels, notes []string
		for _, key := range slices.Sorted(maps.Keys(node.Labels)) {
			labels = append(labels, fmt.Sprintf("%s=%s", key, node.Labels[key]))
		}
		self := node.ID == cluster.Self
		for note, holds := range map[string]bool{"leader": node.ID == cluster.Leader, "self": self, "fenced": self && cluster.Fenced, "joining": node.Joining, "draining": node.Draining} {
			if holds {
				notes = append(notes, note)
			}
		}
		slices.Sort(notes)
		rows = append(rows, row{node.ID, node.Address, node.State, node.Containers, node.Replicas, strings.Join(labels, ","), strings.Join(notes, ",")})
	}
	return rows
}
