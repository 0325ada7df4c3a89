// Meshhost hosts sandboxed WebAssembly plugins with durable state.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	err := rootCommand().ExecuteContext(ctx)
	if err != nil {
		report(err)
	}
	stderr.flush()
	if err != nil {
		os.Exit(1)
	}
}

func report(err error) {
	code := ""
	if e, ok := errors.AsType[*client.Error](err); ok {
		code = " (" + string(e.Code) + ")"
	}
	// The code ends the first line, since any further lines may be what a failed command has printed.
	lines := strings.SplitN(printable(err.Error(), "\n\t"), "\n", 2)
	lines[0] += code
	fmt.Fprintf(stderr, "meshhost: %s\n", strings.Join(lines, "\n"))
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use: "meshhost", Short: "Host sandboxed WebAssembly plugins with durable state",
		SilenceUsage: true, SilenceErrors: true,
	}
	root.PersistentFlags().Bool("json", false, "print JSON instead of tables")
	root.AddCommand(serveCommand(), devCommand(), demoCommand(), newCommand(), buildCommand(), statusCommand(), stopCommand(),
		moduleCommand(), poolCommand(), callCommand(), benchCommand(), logsCommand(), applyCommand(), clusterCommand(), walCommand(), busCommand(), streamCommand(),
		agentCommand(), taskCommand(), pairCommand(), tokenCommand(), journalCommand(), adminCommand(), schedulerCommand(),
		backupCommand(), restoreCommand(),
		&cobra.Command{
			Use: "version", Short: "Print the version", Args: cobra.NoArgs,
			RunE: func(cmd *cobra.Command, _ []string) error {
				return show(cmd, map[string]string{"version": host.Version()}, row{"meshhost", host.Version()})
			},
		})
	addCompletions(root)
	readFlagsAsFilesDo(root)
	return root
}

// group makes a noun whose verbs are its subcommands.
func group(use, short string, verbs ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() }}
	cmd.AddCommand(verbs...)
	return cmd
}

// text gives a flag's value.
func text(cmd *cobra.Command, flag string) string { return cmd.Flag(flag).Value.String() }

// number gives the value of a flag that is an int.
func number(cmd *cobra.Command, flag string) int {
	value, _ := cmd.Flags().GetInt(flag)
	return value
}
