package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
)

func callCommand() *cobra.Command {
	cmd := remote("call POOL METHOD [BODY]", "Call a method and print its reply", cobra.RangeArgs(2, 3), call)
	cmd.Flags().StringP("key", "k", "", "the key that picks the container")
	cmd.Flags().StringP("file", "f", "", "take the body from a file, or - for standard input")
	cmd.Flags().String("idempotency-key", "", "makes a repeat return the first reply instead of running again")
	return cmd
}

func call(s session) (err error) {
	request := client.Call{Pool: s.args[0], Method: s.args[1], Key: text(s.cmd, "key"), IdempotencyKey: text(s.cmd, "idempotency-key")}
	switch file := text(s.cmd, "file"); {
	case file != "" && len(s.args) == 3:
		return errors.New("give the body or --file, not both")
	case file != "":
		if request.Body, err = client.ReadFile(file, abi.MaxInputSize); err != nil {
			return err
		}
	case len(s.args) == 3:
		request.Body = []byte(s.args[2])
	}
	reply, err := s.Call(s.ctx, request)
	if err != nil {
		return err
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
	if info, err := os.Stdout.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
		_, err = fmt.Println(printable(strings.TrimSuffix(string(reply.Body), "\n"), "\n\t"))
		return err
	}
	_, err = os.Stdout.Write(reply.Body)
	return err
}
