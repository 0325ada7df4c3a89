package main

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

func busCommand() *cobra.Command {
	request := remote("request NODE TOPIC [BODY]", "Send a message and print the reply", cobra.RangeArgs(2, 3), busRequest)
	request.Flags().Duration("timeout", 10*time.Second, "how long to wait")
	outbox := remote("outbox", "List what waits on a node for other nodes, and all dead letters", cobra.NoArgs, showOutbox)
	outbox.Flags().String("after", "", "list the dead letters past this name")
	outbox.AddCommand(
		remote("retry [LETTER...]", "Deliver dead letters again or, with none named, try every node now", cobra.ArbitraryArgs, func(s session) error {
			if len(s.args) == 0 {
				return s.RetryOutbox(s.ctx)
			}
			return s.eachLetter(s.RetryLetter)
		}),
		remote("discard LETTER...", "Delete dead letters", cobra.MinimumNArgs(1), func(s session) error { return s.eachLetter(s.DiscardLetter) }))
	return group("bus", "Send and read messages between nodes",
		addBodyFlag(remote("send NODE|all TOPIC [BODY]", "Put a message in the outbox", cobra.RangeArgs(2, 3), busSend)),
		addBodyFlag(request),
		addBodyFlag(remote("reply ID [BODY]", "Answer a request", cobra.RangeArgs(1, 2), func(s session) error {
			body, err := s.body(1)
			if err != nil {
				return err
			}
			return s.Answer(s.ctx, s.args[0], body)
		})),
		addReadFlags(remote("messages [TOPIC]", "Print what a node has received", cobra.MaximumNArgs(1), busMessages)), outbox)
}

func (s session) eachLetter(settle func(context.Context, string) error) (err error) {
	for _, name := range s.args {
		if failure := settle(s.ctx, name); failure != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", name, failure))
		}
	}
	return err
}

// recipient gives the node and the body of a send or a request.
func (s session) recipient() (node uint64, body []byte, err error) {
	if node, err = strconv.ParseUint(s.args[0], 10, 64); s.args[0] != "all" && (err != nil || node == 0) {
		return 0, nil, fmt.Errorf("%q is no node's id", s.args[0])
	}
	body, err = s.body(2)
	return node, body, err
}

func busSend(s session) error {
	node, body, err := s.recipient()
	if err != nil {
		return err
	}
	id, err := s.Send(s.ctx, node, s.args[1], body)
	if err != nil {
		return err
	}
	return show(s.cmd, map[string]string{"id": id}, row{id})
}

func busRequest(s session) error {
	node, body, err := s.recipient()
	if err != nil {
		return err
	}
	timeout, _ := s.cmd.Flags().GetDuration("timeout") // it is defined
	reply, err := s.Request(s.ctx, node, s.args[1], body, timeout)
	if err != nil {
		return err
	}
	return show(s.cmd, reply, row{bodyText(reply.Payload)})
}

func bodyText(p client.Payload) string {
	if p.Body != nil {
		return *p.Body
	}
	return "base64:" + base64.StdEncoding.EncodeToString(p.BodyBase64)
}

func addReadFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("after", "", "start past the message with this id")
	cmd.Flags().IntP("limit", "n", 1000, "the most messages to print")
	cmd.Flags().BoolP("follow", "f", false, "go on printing new messages")
	return cmd
}

// printMessages prints a page as a table or, when following, each message as it comes.
func printMessages[T any](s session, header row, describe func(T) row, page func(client.Read) ([]T, error), follow func(string, func(T) error) error) error {
	if text(s.cmd, "follow") == "true" {
		if err := follow(text(s.cmd, "after"), func(m T) error { return show(s.cmd, m, describe(m)) }); s.ctx.Err() == nil {
			return err
		}
		return nil // interrupted, which is how following ends
	}
	limit, _ := s.cmd.Flags().GetInt("limit") // it is defined
	messages, err := page(client.Read{After: text(s.cmd, "after"), Limit: limit})
	if err != nil {
		return err
	}
	rows := []row{header}
	for _, m := range messages {
		rows = append(rows, describe(m))
	}
	return show(s.cmd, map[string][]T{"messages": messages}, rows...)
}

func busMessages(s session) error {
	topic := append(s.args, "")[0]
	return printMessages(s, row{"ID", "FROM", "TOPIC", "BODY"},
		func(m client.BusMessage) row { return row{m.ID, m.From, m.Topic, bodyText(m.Payload)} },
		func(r client.Read) ([]client.BusMessage, error) { return s.Messages(s.ctx, topic, r) },
		func(after string, visit func(client.BusMessage) error) error {
			return s.FollowMessages(s.ctx, topic, after, visit)
		})
}

func showOutbox(s session) error {
	spool, err := s.Outbox(s.ctx, text(s.cmd, "after"))
	if err != nil {
		return err
	}
	rows := []row{{"NODE", "WAITING", "BYTES", "ATTEMPTS", "FIRST EXPIRES"}}
	for _, o := range spool.Outboxes {
		rows = append(rows, row{o.To, o.Count, o.Size, o.Messages[0].Attempts, o.Messages[0].Expires.Format(time.RFC3339)})
	}
	rows = append(rows, row{})
	rows = append(rows, letterRows(spool.DeadLetters)...)
	return show(s.cmd, spool, rows...)
}
