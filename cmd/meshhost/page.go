package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
)

const (
	// messagesPerRequest is the most that a read asks a node for at once.
	messagesPerRequest = 10_000
	// followPatience is how long --follow tries to connect again.
	followPatience = time.Minute
)

// noteMore says that a list was cut short. It writes to standard error, so that the list itself stays fit for a pipe.
func noteMore(format string, args ...any) {
	fmt.Fprintf(os.Stderr, "there are more: "+format+"\n", args...)
}

// listUpToLimit gives the items that the flags --after and --limit ask for, and says if there are more.
// list takes a limit of 0 for all.
func listUpToLimit[T any](s session, list func(after string, limit int) ([]T, error), id func(T) string) ([]T, error) {
	limit := number(s.cmd, "limit")
	if limit <= 0 {
		return list(text(s.cmd, "after"), limit)
	}
	items, err := list(text(s.cmd, "after"), limit+1)
	if len(items) > limit {
		items = items[:limit]
		noteMore("add --after %q", id(items[limit-1]))
	}
	return items, err
}

func addReadFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("after", "", "start past this cursor, or past the message with this id")
	cmd.Flags().IntP("limit", "n", 1000, "the most messages to print, or 0 for all")
	cmd.Flags().BoolP("follow", "f", false, "go on printing new messages, also through a restart of the node")
	return cmd
}

// messageLog is a stream or an inbox as the commands print it.
type messageLog[T any] struct {
	header   row
	describe func(T) row
	// identify gives a message's id, and its cursor if it has one.
	identify func(T) (id, cursor string)
	// perNode says that each node has a log of its own, so that no page of one goes on from that of another.
	perNode bool
	page    func(client.Read) (client.Page[T], error)
	follow  func(c *client.Client, after string, visit func(T) error) error
}

// place gives the --after with which to go on past a message.
func (l messageLog[T]) place(m T) string {
	id, cursor := l.identify(m)
	return cmp.Or(cursor, id)
}

// print prints a table or, when following, each message as it comes.
func (l messageLog[T]) print(s session) error {
	if text(s.cmd, "follow") == "true" {
		return l.printLive(s)
	}
	limit := number(s.cmd, "limit")
	if limit < 0 {
		return fmt.Errorf("--limit is %d; give a count, or 0 for all", limit)
	}
	messages, next, err := l.read(text(s.cmd, "after"), limit)
	if err != nil {
		return err
	}
	rows := []row{l.header}
	for _, m := range messages {
		rows = append(rows, l.describe(m))
	}
	if err := show(s.cmd, client.Page[T]{Messages: messages, More: next != ""}, rows...); err != nil {
		return err
	}
	if next != "" {
		noteMore("add --limit 0 for all, or --after %s", next)
	}
	return nil
}

var errOtherNode = errors.New("a later page came from another node, which would repeat or skip messages; " +
	"give --url the address of one node")

// read gives up to limit messages, or all for 0, and where to go on if there are more. It makes no more requests than
// it must, since behind a proxy each may reach another node.
func (l messageLog[T]) read(after string, limit int) (messages []T, next string, err error) {
	messages = []T{}
	seen := map[string]bool{}
	for {
		wanted := messagesPerRequest
		if limit > 0 {
			wanted = min(wanted, limit-len(messages))
		}
		page, err := l.page(client.Read{After: after, Limit: cmp.Or(wanted, 1)})
		if client.CodeOf(err) == client.NotFound && len(messages) > 0 {
			return nil, "", fmt.Errorf("reading a later page: %w; if --url leads to several nodes, give one", err)
		}
		if err != nil || len(page.Messages) == 0 {
			return messages, "", err
		}
		if wanted == 0 {
			return messages, after, nil
		}
		end := l.place(page.Messages[len(page.Messages)-1])
		if len(messages) > 0 && !l.continues(after, end) {
			return nil, "", errOtherNode
		}
		for _, m := range page.Messages {
			id, _ := l.identify(m)
			// Nodes of the first release can be told apart only by a repeat. A stream's cursor can cause one too,
			// but skips nothing.
			if seen[id] && client.CursorNode(after) == 0 {
				return nil, "", errOtherNode
			}
			if !seen[id] {
				messages = append(messages, m)
			}
			seen[id] = true
		}
		after = end
		if !page.More {
			return messages, "", nil
		}
		// Without a cursor, More is a guess that another request has to confirm.
		if limit > 0 && len(messages) >= limit && client.CursorNode(after) != 0 {
			return messages, after, nil
		}
	}
}

// continues reports whether the page that ends at one place can follow that which ended at another.
// Only a stream's cursor holds on other nodes.
func (l messageLog[T]) continues(previous, end string) bool {
	from, to := client.CursorNode(previous), client.CursorNode(end)
	return from == to || from != 0 && !l.perNode
}

func (l messageLog[T]) printLive(s session) error {
	patient, err := s.target.clientRetryingFor(followPatience)
	if err != nil {
		return err
	}
	last := ""
	err = l.follow(patient, text(s.cmd, "after"), func(m T) error {
		last = l.place(m)
		return show(s.cmd, m, l.describe(m))
	})
	if s.ctx.Err() != nil {
		return nil // interrupted, which is how following ends
	}
	if last != "" && client.CodeOf(err) != client.NotFound {
		return fmt.Errorf("%w; to go on, add --after %s", err, last)
	}
	return err
}
