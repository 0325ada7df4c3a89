package main

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func layoutCommands() []*cobra.Command {
	drain := remote("drain NODE", "Move a node's containers and replicas to others", cobra.ExactArgs(1), drainNode)
	drain.Flags().Bool("cancel", false, "let the node take work again")
	remove := remote("remove NODE", "Drain a node, live or dead, and remove it for good", cobra.ExactArgs(1), removeNode)
	remove.Flags().Bool("lost", false, "its data is gone for good, so go on without it even where it was one of two voters")
	return []*cobra.Command{
		drain,
		remove,
		remote("rebalance", "Even out replicas and containers over the nodes", cobra.NoArgs, func(s session) error {
			return s.awaitBalance(s.Rebalance(s.ctx))
		}),
		remote("groups [COUNT]", "List the groups with their nodes, or raise the number of data groups", cobra.MaximumNArgs(1), showGroups),
	}
}

func (s session) numberArg(what string) (uint64, error) {
	number, err := strconv.ParseUint(s.args[0], 10, 31)
	if err != nil {
		return 0, fmt.Errorf("%s is %q; it must be a number", what, s.args[0])
	}
	return number, nil
}

// follow prints a change's progress until it is done. The cluster goes on with it if the command is stopped.
func (s session) follow(err error, progress func(client.Layout) (line string, done bool)) error {
	for last := ""; err == nil; time.Sleep(200 * time.Millisecond) {
		var layout client.Layout
		if layout, err = s.Layout(s.ctx); err != nil {
			break
		}
		line, done := progress(layout)
		if done {
			return show(s.cmd, layout, row{line})
		} else if line != last {
			fmt.Fprintln(os.Stderr, line)
		}
		last = line
	}
	return err
}

func departure(layout client.Layout, node uint64) (d client.Departure, line string, listed bool) {
	i := slices.IndexFunc(layout.Leaving, func(d client.Departure) bool { return d.Node == node })
	if i >= 0 {
		d = layout.Leaving[i]
	}
	return d, fmt.Sprintf("node %d has %d containers and %d replicas left", node, d.Containers, d.Replicas), i >= 0
}

func drainNode(s session) error {
	node, err := s.numberArg("the node")
	if err != nil {
		return err
	} else if text(s.cmd, "cancel") == "true" {
		return s.Undrain(s.ctx, node)
	}
	return s.follow(s.Drain(s.ctx, node), func(layout client.Layout) (string, bool) {
		d, line, listed := departure(layout, node)
		if d.Drained {
			line += ", and is drained"
		}
		return line, d.Drained || !listed
	})
}

func removeNode(s session) error {
	node, err := s.numberArg("the node")
	if err != nil {
		return err
	}
	if cluster, err := s.Cluster(s.ctx); err == nil && cluster.Self == node && len(cluster.Nodes) > 1 {
		return fmt.Errorf("this is node %d itself, which could not report the end of it; give --url of another node", node)
	}
	remove := s.RemoveNode
	if text(s.cmd, "lost") == "true" {
		remove = s.RemoveLostNode
	}
	return s.follow(remove(s.ctx, node), func(layout client.Layout) (string, bool) {
		if _, line, listed := departure(layout, node); listed {
			return line, false
		}
		return fmt.Sprintf("node %d is removed", node), true
	})
}

func (s session) awaitBalance(err error) error {
	return s.follow(err, func(layout client.Layout) (string, bool) {
		changing := len(slices.DeleteFunc(layout.Groups, func(g client.Group) bool { return slices.Equal(g.Voters, g.Wanted) }))
		cluster, _ := s.Cluster(s.ctx) // it is only for show
		var counts []string
		for _, node := range cluster.Nodes {
			counts = append(counts, fmt.Sprintf("%d: %d/%d", node.ID, node.Containers, node.Replicas))
		}
		state := fmt.Sprintf("%d groups are changing", changing)
		if layout.Balanced {
			state = "balanced"
		}
		return fmt.Sprintf("%s; containers/replicas by node: %s", state, strings.Join(counts, ", ")), layout.Balanced
	})
}

func showGroups(s session) error {
	if len(s.args) == 1 {
		count, err := s.numberArg("the count")
		if err != nil {
			return err
		}
		return s.awaitBalance(s.SetDataGroups(s.ctx, int(count)))
	}
	layout, err := s.Layout(s.ctx)
	if err != nil {
		return err
	}
	rows := []row{{"GROUP", "CONTAINERS", "NODES", "WANTED"}}
	for _, g := range layout.Groups {
		rows = append(rows, row{g.Number, g.Containers, g.Voters, g.Wanted})
	}
	return show(s.cmd, layout, rows...)
}
