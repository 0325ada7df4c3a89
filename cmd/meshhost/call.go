package main

import (
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
)

func callCommand() *cobra.Command {
	cmd := addBodyFlag(remote("call POOL METHOD [BODY]", "Call a method and print its reply", cobra.RangeArgs(2, 3), call))
	cmd.Flags().StringArray("arg", nil, "an argument for a WASI command, after those of its pool; repeatable")
	cmd.Flags().StringP("key", "k", "", "the key that picks the container")
	cmd.Flags().String("to", "", "local, dynamic, broadcast, direct_id:N, direct_hash:N, range:OFFSET:COUNT or physical:N")
	cmd.Flags().String("idempotency-key", "", "makes a repeat return the first reply instead of running again")
	return cmd
}

func addBodyFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().StringP("file", "f", "", "take the body from a file, or - for standard input")
	return cmd
}

// body gives the argument at that index, or the content of --file, or nothing.
func (s session) body(index int) ([]byte, error) {
	switch file := text(s.cmd, "file"); {
	case file != "" && len(s.args) > index:
		return nil, errors.New("give the body or --file, not both")
	case file != "":
		return client.ReadFile(file, abi.MaxInputSize)
	case len(s.args) > index:
		return []byte(s.args[index]), nil
	}
	return nil, nil
}

func call(s session) (err error) {
	request := client.Call{Pool: s.args[0], Method: s.args[1], Key: text(s.cmd, "key"), To: text(s.cmd, "to"), IdempotencyKey: text(s.cmd, "idempotency-key")}
	if request.Body, err = s.body(2); err != nil {
		return err
	}
	// GetStringArray would lose a sole argument that is empty.
	request.Args = s.cmd.Flags().Lookup("arg").Value.(pflag.SliceValue).GetSlice()
	reply, err := s.Call(s.ctx, request)
	if err != nil {
		return err
	}
	if reply.Results != nil {
		return s.showResults(reply.Results)
	}
	if wantsJSON(s.cmd) {
		out := map[string]any{"node": reply.Node, "container": reply.Container, "replayed": reply.Replayed}
		if utf8.Valid(reply.Body) {
			out["body"] = string(reply.Body)
		} else {
			out["body_base64"] = reply.Body
		}
		return show(s.cmd, out)
	}
	return printBytes(reply.Body)
}

// showResults prints a fan-out, and fails if any of its calls did.
func (s session) showResults(results []client.Result) error {
	rows, failed := []row{{"CONTAINER", "NODE", "OUTPUT"}}, 0
	for _, r := range results {
		output := bodyText(client.Payload{Body: r.Output, BodyBase64: r.OutputBase64})
		if r.Error != nil {
			output = fmt.Sprintf("error: %s (%s)", r.Error.Message, r.Error.Code)
			failed++
		}
		rows = append(rows, row{r.Container, r.Node, output})
	}
	err := show(s.cmd, map[string][]client.Result{"results": results}, rows...)
	if err == nil && failed > 0 {
		err = fmt.Errorf("%d of %d calls failed", failed, len(results))
	}
	return err
}
