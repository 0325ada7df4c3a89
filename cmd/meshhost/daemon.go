package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
)

func statusCommand() *cobra.Command {
	return addTargetFlags(&cobra.Command{Use: "status", Short: "Show a node's state; fails unless it is running", Args: cobra.NoArgs, RunE: status})
}

func status(cmd *cobra.Command, _ []string) error {
	t, err := findTarget(cmd)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), 5*time.Second)
	defer cancel()
	var health client.Health
	c, err := t.client()
	if t.local.Running && t.local.URL == "" {
		health.State = host.Starting
	} else if err == nil {
		health, err = c.Health(ctx)
	}
	if ctx.Err() != nil {
		return err // it may be in any state
	} else if err != nil && t.local.Running {
		health.State = host.Stopping // it holds the folder and no longer listens
	} else if err != nil {
		health.State = host.Stopped
	}
	if health.State != host.Running {
		return errors.Join(show(cmd, health, row{"state", health.State}), fmt.Errorf("the node is %s", health.State), err)
	}
	s, err := c.Status(ctx)
	if err != nil {
		return err
	}
	rows := []row{{"state", s.State}, {"url", t.url}}
	if t.local.Running {
		rows = append(rows, row{"pid", t.local.PID}, row{"data", t.folder})
	}
	rows = append(rows, row{"uptime", time.Since(s.Started).Round(time.Second)}, row{"generation", s.Generation}, row{"durable", s.Durable},
		row{"disk full", s.DiskFull}, row{"modules", s.Modules}, row{"pools", s.Pools}, row{"instances", s.Instances})
	return show(cmd, struct {
		client.Status
		PID int `json:"pid,omitempty"`
	}{s, t.local.PID}, rows...)
}

func stopCommand() *cobra.Command {
	return addTargetFlags(&cobra.Command{Use: "stop", Short: "Stop the node of a data folder, and wait for it", Args: cobra.NoArgs, RunE: stop})
}

func stop(cmd *cobra.Command, _ []string) error {
	t, err := findTarget(cmd)
	if err != nil {
		return err
	}
	if !t.local.Running || t.local.PID <= 0 {
		return fmt.Errorf("found no node on the data folder %q; name the folder with --data", t.folder)
	}
	process, err := os.FindProcess(t.local.PID)
	if err != nil {
		return err
	}
	if runtime.GOOS == "windows" { // which has no SIGTERM; nothing acknowledged is lost
		err = process.Kill()
	} else {
		err = process.Signal(syscall.SIGTERM)
	}
	for info := t.local; err == nil && info.Running && (info.PID == t.local.PID || info.PID == 0); info, err = host.Inspect(t.folder) {
		select {
		case <-cmd.Context().Done():
			return fmt.Errorf("process %d is still stopping", t.local.PID)
		case <-time.After(20 * time.Millisecond):
		}
	}
	if err != nil {
		return err
	}
	return show(cmd, client.Health{State: host.Stopped}, row{host.Stopped})
}
