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
	send := remote("send NODE|all TOPIC [BODY]", "Put a message in the outbox", cobra.RangeArgs(2, 3), busSend)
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
		addKeyFlag(addBodyFlag(send)),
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
	id, err := s.SendWithKey(s.ctx, node, s.args[1], body, text(s.cmd, "idempotency-key"))
	if id == "" {
		return err
	}
	// A node that ignores the key has still taken the message.
	return errors.Join(show(s.cmd, map[string]string{"id": id}, row{id}), err)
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

func addKeyFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("idempotency-key", "", "makes a repeat give the first message's id instead of adding another")
	return cmd
}

func busMessages(s session) error {
	topic := append(s.args, "")[0]
	return messageLog[client.BusMessage]{
		header:   row{"ID", "FROM", "TOPIC", "BODY"},
		describe: func(m client.BusMessage) row { return row{m.ID, m.From, m.Topic, bodyText(m.Payload)} },
		identify: func(m client.BusMessage) (id, cursor string) { return m.ID, m.Cursor },
		perNode:  true,
		page: func(r client.Read) (client.Page[client.BusMessage], error) {
			return s.MessagesPage(s.ctx, topic, r)
		},
		follow: func(c *client.Client, after string, visit func(client.BusMessage) error) error {
			return c.FollowMessages(s.ctx, topic, after, visit)
		},
	}.print(s)
}

func showOutbox(s session) error {
	spool, err := s.Outbox(s.ctx, text(s.cmd, "after"))
	if err != nil {
		return err
	}
	// A page can end before its limit, so only an empty one marks the end.
	for page := spool; len(page.DeadLetters) > 0; {
		page, err = s.Outbox(s.ctx, page.DeadLetters[len(page.DeadLetters)-1].Name)
		if err != nil {
			return err
		}
		spool.DeadLetters = append(spool.DeadLetters, page.DeadLetters...)
	}
	rows := []row{{"NODE", "WAITING", "BYTES", "ATTEMPTS", "FIRST EXPIRES"}}
	for _, o := range spool.Outboxes {
		rows = append(rows, row{o.To, o.Count, o.Size, o.Messages[0].Attempts, o.Messages[0].Expires.Format(time.RFC3339)})
	}
	rows = append(rows, row{})
	rows = append(rows, letterRows(spool.DeadLetters)...)
	return show(s.cmd, spool, rows...)
}
