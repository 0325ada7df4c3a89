package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func streamCommand() *cobra.Command {
	read := addReadFlags(remote("read NAME", "Print a stream's messages, each after its parents", cobra.ExactArgs(1), readStream))
	read.Flags().Bool("ordered", false, "by Lamport time and id, which is the same on every node")
	list := remote("list", "List the streams that have messages", cobra.NoArgs, listStreams)
	list.Flags().String("prefix", "", "only those whose names start so")
	return group("stream", "Append to, read and delete causal streams", read, list,
		addKeyFlag(addBodyFlag(remote("append NAME [BODY]", "Add a message", cobra.RangeArgs(1, 2), appendToStream))),
		remote("delete NAME", "Erase a stream's messages on all nodes", cobra.ExactArgs(1), func(s session) error {
			return s.DeleteStream(s.ctx, s.args[0])
		}))
}

func appendToStream(s session) error {
	body, err := s.body(1)
	if err != nil {
		return err
	}
	m, err := s.AppendWithKey(s.ctx, s.args[0], body, text(s.cmd, "idempotency-key"))
	if m.ID == "" {
		return err
	}
	// A node that ignores the key has still taken the message.
	return errors.Join(show(s.cmd, m, row{m.ID}), err)
}

func listStreams(s session) error {
	streams := []client.Stream{}
	for query := (client.StreamQuery{Prefix: text(s.cmd, "prefix")}); ; {
		page, err := s.ListStreams(s.ctx, query)
		if err != nil {
			return err
		}
		streams = append(streams, page.Streams...)
		if page.Next == "" {
			break
		}
		query.After = page.Next
	}
	rows := []row{{"NAME", "MESSAGES", "BYTES"}}
	for _, stream := range streams {
		rows = append(rows, row{stream.Name, stream.Messages, stream.Size})
	}
	return show(s.cmd, map[string][]client.Stream{"streams": streams}, rows...)
}

func readStream(s session) error {
	ordered := text(s.cmd, "ordered") == "true"
	if ordered && text(s.cmd, "follow") == "true" {
		return errors.New("a late message can come before others in Lamport order, so --ordered can't --follow")
	}
	return messageLog[client.StreamMessage]{
		header: row{"ID", "LAMPORT", "FROM", "BODY"},
		describe: func(m client.StreamMessage) row {
			return row{m.ID, m.Lamport, cmp.Or(m.Origin, fmt.Sprint(m.Sender)), bodyText(m.Payload)}
		},
		identify: func(m client.StreamMessage) (id, cursor string) { return m.ID, m.Cursor },
		page: func(r client.Read) (client.Page[client.StreamMessage], error) {
			r.Ordered = ordered
			return s.ReadStreamPage(s.ctx, s.args[0], r)
		},
		follow: func(c *client.Client, after string, visit func(client.StreamMessage) error) error {
			return c.FollowStream(s.ctx, s.args[0], after, visit)
		},
	}.print(s)
}
