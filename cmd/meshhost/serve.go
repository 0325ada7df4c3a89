package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"go.opentelemetry.io/otel"

	"github.com/meshhost/meshhost/host"
)

var errCPULimit = errors.New("the process has used up its limit on CPU time (ulimit -t, LimitCPU)")

func serveCommand() *cobra.Command {
	return addNodeFlags(host.DefaultSettings(), &cobra.Command{
		Use: "serve", Short: "Run a node", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := handleServiceSignals(cmd.Context())
			defer stop()
			cmd.SetContext(ctx)
			attend := func(ctx context.Context, node *host.Node, settings host.Settings) error {
				if settings.Memory && settings.Token == "" {
					// There is no folder to find it in. Standard output may block, which must not hold up a stop.
					go fmt.Println("token:", node.Token())
				}
				<-ctx.Done()
				return nil
			}
			paceCollector()
			err := runNode(cmd, host.DefaultSettings(), attend)
			if errors.Is(err, host.ErrRebuild) && cmd.Context().Err() == nil {
				report(err)
				err = runNode(cmd, host.DefaultSettings(), attend)
			}
			if cause := context.Cause(ctx); errors.Is(cause, errCPULimit) {
				return errors.Join(cause, err)
			}
			return err
		},
	})
}

func addNodeFlags(defaults host.Settings, cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("config", "", "a YAML file of settings (MESHHOST_CONFIG)")
	for _, s := range defaults.List() {
		if s.IsSwitch() {
			cmd.Flags().Bool(s.Flag, false, s.Help)
		} else if s.IsList() {
			cmd.Flags().StringArray(s.Flag, nil, s.Help+"; repeatable, or with commas between")
		} else {
			cmd.Flags().String(s.Flag, s.String(), s.Help)
		}
	}
	return cmd
}

func loadSettings(cmd *cobra.Command, settings *host.Settings) error {
	given := map[string]string{}
	cmd.Flags().Visit(func(f *pflag.Flag) {
		given[f.Name] = f.Value.String()
		if list, ok := f.Value.(pflag.SliceValue); ok {
			given[f.Name] = strings.Join(list.GetSlice(), ",")
		}
	})
	return settings.Load(cmp.Or(given["config"], os.Getenv("MESHHOST_CONFIG")), os.Getenv, given)
}

// runNode runs a node for as long as attend does. Its ctx ends at a signal, or
// when the node fails.
func runNode(cmd *cobra.Command, settings host.Settings, attend func(context.Context, *host.Node, host.Settings) error) error {
	if err := loadSettings(cmd, &settings); err != nil {
		return err
	}
	options := &slog.HandlerOptions{Level: settings.LogLevel}
	logger := slog.New(slog.NewTextHandler(stderr, options))
	if settings.LogFormat == "json" {
		logger = slog.New(slog.NewJSONHandler(stderr, options))
	}
	stderr.afterLoss(func(lines int) { logger.Warn("standard error did not take some lines of the log", "lost", lines) })
	settings.Logger = logger
	for _, warning := range settings.Warnings() {
		logger.Warn(warning)
	}
	// The OpenTelemetry SDK reports a variable that it can't read to the process's handlers.
	otel.SetLogger(logr.FromSlogHandler(logger.Handler()))
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { logger.Warn("OpenTelemetry failed", "error", err) }))
	node, err := host.New(settings.Config)
	if err != nil {
		return err
	}
	logger.Info(string(host.Starting), "data", settings.Data)
	ctx, cancel := context.WithCancel(cmd.Context())
	defer cancel()
	if err := node.Start(ctx); errors.Is(err, context.Canceled) {
		logger.Info(string(host.Stopped)) // as asked, by a signal during the start
		return nil
	} else if err != nil {
		return err
	}
	logger.Info(string(host.Running), "url", node.URL(), "dashboard", node.URL()+"/", "peers", node.PeerAddress())
	go func() {
		<-node.Done()
		cancel()
	}()
	err = attend(ctx, node, settings)
	if cause := context.Cause(cmd.Context()); cause != nil {
		logger.Info(string(host.Stopping), "cause", cause)
	} else {
		logger.Info(string(host.Stopping))
	}
	err = errors.Join(err, node.Close())
	logger.Info(string(host.Stopped))
	return err
}
