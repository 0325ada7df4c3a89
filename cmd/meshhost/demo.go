package main

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/client"
)

const (
	demoClients = 24 // and containers, one each
	// demoCalm is how long the load runs before the kill, and after the recovery.
	demoCalm = 2 * time.Second
)

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use: "demo", Short: "Run three local nodes under load, kill one, and check the count", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			dir, err := os.MkdirTemp("", "meshhost-demo-")
			if err != nil {
				return err
			}
			d := &demo{ctx: cmd.Context()}
			if err = d.run(dir); cmd.Context().Err() != nil {
				err = errors.New("the demo was interrupted")
			}
			for _, n := range d.nodes {
				n.kill()
			}
			return errors.Join(err, os.RemoveAll(dir))
		},
	}
}

type demo struct {
	ctx          context.Context
	nodes        []*demoNode
	client       *client.Client
	began        time.Time
	acknowledged [demoClients]atomic.Uint64
}

func (d *demo) run(dir string) error {
	if err := d.start(dir); err != nil {
		return err
	}
	fmt.Printf("\n%d clients add 1 to a durable counter, again and again. Node 2's view, with [containers]:\n\n", demoClients)
	fmt.Printf("%6s  %-16s  %-16s  %-16s  %6s  %12s\n", "TIME", "NODE 1", "NODE 2", "NODE 3", "LEADER", "ACKNOWLEDGED")
	load, ctx := errgroup.WithContext(d.ctx)
	var stop atomic.Bool
	for i := range demoClients {
		load.Go(func() error {
			for !stop.Load() {
				if _, err := d.add(ctx, i, "+"); err != nil {
					return err
				}
				d.acknowledged[i].Add(1)
			}
			return nil
		})
	}
	load.Go(func() error {
		defer stop.Store(true)
		return d.direct(ctx)
	})
	if err := load.Wait(); err != nil {
		return err
	}
	return d.verify()
}

func (d *demo) start(dir string) (err error) {
	secret, join := rand.Text(), ""
	var urls []string
	for id := 1; id <= 3; id++ {
		n, err := startDemoNode(d.ctx, filepath.Join(dir, "node"+strconv.Itoa(id)), secret, join)
		if err != nil {
			return err
		}
		d.nodes, urls = append(d.nodes, n), append(urls, n.url)
		cluster, err := n.Cluster(d.ctx)
		if err != nil {
			return err
		}
		join = cluster.Nodes[0].Address
		fmt.Printf("Node %d is process %d, at %s\n", id, n.process.Pid, n.url)
	}
	fmt.Printf("Watch it on the dashboard at %s/, with the token %s\n", urls[1], secret)
	transport := &http.Transport{MaxIdleConnsPerHost: demoClients}
	if d.client, err = client.New(client.Options{URLs: urls, Token: secret, HTTPClient: &http.Client{Transport: transport}}); err != nil {
		return err
	}
	if _, err := d.client.PutModule(d.ctx, "counter", demoPlugin()); err != nil {
		return err
	}
	_, err = d.client.PutPool(d.ctx, "counter", client.PoolSpec{Module: "counter", Containers: demoClients})
	return err
}

func (d *demo) add(ctx context.Context, container int, body string) (uint64, error) {
	reply, err := d.client.Call(ctx, client.Call{Pool: "counter", Method: "add", To: "direct_id:" + strconv.Itoa(container), Body: []byte(body)})
	if err != nil {
		return 0, err
	}
	return binary.LittleEndian.Uint64(reply.Body), nil
}

// direct kills node 1, which leads, owns a third of the containers, and is the one that the clients talk to.
func (d *demo) direct(ctx context.Context) error {
	d.began = time.Now()
	if err := d.watch(ctx, func(client.Cluster) bool { return time.Since(d.began) > demoCalm }); err != nil {
		return err
	}
	fmt.Printf("%5.1fs  kill -9 %d\n", time.Since(d.began).Seconds(), d.nodes[0].process.Pid)
	d.nodes[0].kill()
	killed := time.Now()
	// Each client has one call under way, which the old owner may already have answered.
	var before [demoClients]uint64
	for i := range before {
		before[i] = d.acknowledged[i].Load() + 1
	}
	err := d.watch(ctx, func(cluster client.Cluster) bool {
		for i := range before {
			if d.acknowledged[i].Load() <= before[i] {
				return false
			}
		}
		return cluster.Nodes[0].Containers == 0
	})
	if err != nil {
		return err
	}
	recovered := time.Now()
	fmt.Printf("%5.1fs  every container answers again, %.1f s after the kill\n", time.Since(d.began).Seconds(), recovered.Sub(killed).Seconds())
	return d.watch(ctx, func(client.Cluster) bool { return time.Since(recovered) > demoCalm })
}

// watch prints a line whenever the cluster changes, and twice a second besides, until done.
func (d *demo) watch(ctx context.Context, done func(client.Cluster) bool) error {
	var shown string
	for due := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		cluster, err := d.nodes[1].Cluster(ctx)
		if err != nil {
			return err
		}
		var line strings.Builder
		for _, node := range cluster.Nodes {
			fmt.Fprintf(&line, "%-16s  ", fmt.Sprintf("%s [%d]", node.State, node.Containers))
		}
		if fmt.Fprintf(&line, "%6d", cluster.Leader); line.String() != shown || time.Now().After(due) {
			shown, due = line.String(), time.Now().Add(time.Second/2)
			fmt.Printf("%5.1fs  %s  %12d\n", time.Since(d.began).Seconds(), shown, d.total())
		}
		if done(cluster) {
			return nil
		}
	}
}

func (d *demo) total() (sum uint64) {
	for i := range d.acknowledged {
		sum += d.acknowledged[i].Load()
	}
	return sum
}

func (d *demo) verify() error {
	var stored uint64
	for i := range d.acknowledged {
		count, err := d.add(d.ctx, i, "")
		if err != nil {
			return err
		}
		if want := d.acknowledged[i].Load(); count != want {
			return fmt.Errorf("container %d acknowledged %d adds and holds %d", i, want, count)
		}
		stored += count
	}
	fmt.Printf("\n%d adds were acknowledged and the counters hold %d: exact. No call failed.\n", d.total(), stored)
	return nil
}
