package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
)

// demoNode is a process of this program that serves on free ports of loopback.
type demoNode struct {
	*client.Client
	url     string
	process *os.Process
	exited  chan struct{}
}

// startDemoNode returns once the node is ready. secret is its token too.
func startDemoNode(ctx context.Context, dir, secret, join string) (*demoNode, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	var log strings.Builder
	cmd := exec.Command(program, "serve", "--data", dir, "--listen", "127.0.0.1:0", "--peer-listen", "127.0.0.1:0", "--join", join, "--log-level", "error")
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "MESHHOST_") }),
		"MESHHOST_TOKEN="+secret, "MESHHOST_CLUSTER_SECRET="+secret)
	cmd.Stderr, cmd.SysProcAttr = &log, endWithParent()
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	n := &demoNode{process: cmd.Process, exited: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // it ends by being killed
		close(n.exited)
	}()
	for {
		if info, _ := host.Inspect(dir); info.URL != "" {
			n.url = info.URL
			n.Client, _ = client.New(client.Options{URL: n.url, Token: secret}) // a node's own URL is valid
			if health, _ := n.Health(ctx); health.State == host.Running {
				return n, nil
			}
		}
		select {
		case <-n.exited:
			return nil, fmt.Errorf("%s did not start: %s", filepath.Base(dir), strings.TrimSpace(log.String()))
		case <-ctx.Done():
			n.kill()
			return nil, ctx.Err()
		case <-time.After(20 * time.Millisecond):
		}
	}
}

func (n *demoNode) kill() {
	_ = n.process.Kill() // it may have ended already
	<-n.exited
}
