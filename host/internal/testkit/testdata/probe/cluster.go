package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

// reach logs a step, and lingers in it or fails if the pool's config says so.
func reach(c *meshhost.Context, step string) error {
	c.Infof("in %s", step)
	if node, _ := c.Config("linger in " + step); node == strconv.Itoa(c.Node()) {
		time.Sleep(800 * time.Millisecond)
	}
	if _, fails := c.Config("fail in " + step); fails {
		return errors.New("told to fail")
	}
	return nil
}

func init() {
	meshhost.OnRecover(func(c *meshhost.Context) error { _ = event(c, "recover"); return reach(c, "recover") })
	meshhost.OnExpand(func(c *meshhost.Context, n meshhost.Node) error {
		zone, _ := n.Label("zone")
		_ = event(c, fmt.Sprintf("expand %d%s", n.ID, zone))
		return reach(c, "expand")
	})
	meshhost.OnMigrate(func(c *meshhost.Context, n meshhost.Node) error {
		_ = event(c, fmt.Sprintf("migrate %d>%d", c.Node(), n.ID))
		return reach(c, "migrate")
	})
	meshhost.OnWorkRemaining(func(c *meshhost.Context) (int, error) {
		work, _ := c.Get("work")
		if len(work) > 0 && string(work) != "endless" {
			c.Put("work", work[1:])
			_ = event(c, "work")
		}
		return len(work), reach(c, "work_remaining")
	})
	meshhost.OnScheduleRecover(func(c *meshhost.Context, r meshhost.Recovery) (int64, error) {
		_ = reach(c, "schedule_recover")
		switch choice, _ := c.Config("choice"); choice {
		case "last":
			return r.Candidates[len(r.Candidates)-1].ID, nil
		case "dead":
			return r.Dead.ID, nil
		case "state":
			c.Put("k", nil)
		case "hang":
			time.Sleep(time.Hour)
		}
		return meshhost.AnyNode, nil
	})
	method("where", func(c *meshhost.Context, _ string) any { return fmt.Sprintf("%d@%d", c.Container(), c.Node()) })
	method("sum", func(c *meshhost.Context, _ string) any { return add(c, 1) })
	meshhost.OnAggregate("sum", func(_ *meshhost.Context, replies []meshhost.Reply) ([]byte, error) {
		total := 0
		for _, reply := range replies {
			n, _ := strconv.Atoi(string(reply.Output))
			total += n
		}
		return fmt.Append(nil, total), nil
	})
	method("odd", func(c *meshhost.Context, _ string) any {
		if c.Container()%2 == 0 {
			return errors.New("even")
		}
		return "\xff"
	})
	// The body is the route to take, unless the call has the key "arrived".
	method("hop", func(c *meshhost.Context, to string) any {
		if count := add(c, 1); c.Key() == "arrived" {
			return fmt.Sprintf("%d:%s", c.Container(), count)
		}
		return meshhost.Reroute{To: to, Key: strings.Repeat("arrived", min(1, strings.Count(to, "direct")))}
	})
}
