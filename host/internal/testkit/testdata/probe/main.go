// Probe is a plugin for tests: it tries out the host, and abuses it.
package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

var (
	inMemory int
	hoard    [][]byte
)

func add(c *meshhost.Context, amount int) string {
	old, _ := c.Get(c.Key())
	count, _ := strconv.Atoi(string(old))
	if count += amount; amount != 0 {
		c.Put(c.Key(), []byte(strconv.Itoa(count)))
	}
	return strconv.Itoa(count)
}

func event(c *meshhost.Context, name string) error {
	old, _ := c.Get("events")
	c.Put("events", append(old, name+";"...))
	return nil
}

func method(name string, f func(c *meshhost.Context, body string) any) {
	meshhost.Handle(name, func(c *meshhost.Context, body []byte) ([]byte, error) {
		result := f(c, string(body))
		if err, failed := result.(error); failed {
			return nil, err
		}
		return fmt.Append(nil, result), nil
	})
}

// abuse writes first, so that a test can see that nothing commits.
func abuse(name string, f func(c *meshhost.Context, body string)) {
	method(name, func(c *meshhost.Context, body string) any {
		add(c, 1)
		for {
			f(c, body)
		}
	})
}

func recurse(n int) int { return recurse(n+1) + 1 }

func init() {
	meshhost.OnInit(func(c *meshhost.Context) error { return event(c, "init") })
	meshhost.OnRestart(func(c *meshhost.Context) error { return event(c, "restart") })
	meshhost.OnUpgrade(func(c *meshhost.Context, v meshhost.VersionChange) error {
		_ = event(c, fmt.Sprintf("upgrade %d>%d", v.From, v.To))
		if _, poisoned := c.Get("poison"); poisoned {
			return errors.New("poisoned state")
		}
		if _, late := c.Get("late poison"); late && !inRehearsal() {
			return errors.New("poisoned after the rehearsal")
		}
		return nil
	})
	method("add", func(c *meshhost.Context, _ string) any { return add(c, 1) })
	method("get", func(c *meshhost.Context, _ string) any { return add(c, 0) })
	method("echo", func(_ *meshhost.Context, body string) any { return body })
	method("put", func(c *meshhost.Context, body string) any {
		for pair := range strings.SplitSeq(body, ",") {
			if key, value, set := strings.Cut(pair, "="); set {
				c.Put(key, []byte(value))
			} else {
				c.Delete(key)
			}
		}
		return ""
	})
	method("read", func(c *meshhost.Context, key string) any { value, _ := c.Get(key); return string(value) })
	method("scan", func(c *meshhost.Context, prefix string) any {
		var out strings.Builder
		for key, value := range c.Prefix(prefix) {
			out.WriteString(key + "=" + string(value) + ",")
		}
		return out.String()
	})
	method("context", func(c *meshhost.Context, name string) any {
		value, _ := c.Config(name)
		return fmt.Sprintf("%s %d/%d node %d v%d %s %s %s", c.Pool(), c.Container(), c.Containers(), c.Node(), c.Version(), c.Key(), c.CallID(), value)
	})
	method("memory", func(*meshhost.Context, string) any { inMemory++; return inMemory })
	method("random", func(*meshhost.Context, string) any { return rand.Text() })
	method("now", func(*meshhost.Context, string) any { return time.Now().Unix() })
	method("file", func(_ *meshhost.Context, path string) any { _, err := os.ReadFile(path); return err })
	method("log", func(c *meshhost.Context, text string) any {
		c.Warnf("%s", text)
		c.Count("logged", 1)
		fmt.Println("out", text)
		fmt.Fprint(os.Stderr, "err ", text)
		return ""
	})
	method("nap", func(c *meshhost.Context, body string) any {
		c.Infof("napping")
		d, _ := time.ParseDuration(body)
		time.Sleep(d)
		return add(c, 1)
	})
	method("fail", func(c *meshhost.Context, body string) any { add(c, 1); return errors.New(body) })
	abuse("panic", func(_ *meshhost.Context, body string) { panic(body) })
	abuse("spin", func(*meshhost.Context, string) {})
	abuse("recurse", func(*meshhost.Context, string) { recurse(0) })
	abuse("sleep", func(*meshhost.Context, string) { time.Sleep(time.Hour) })
	abuse("hog", func(*meshhost.Context, string) { hoard = append(hoard, make([]byte, 1<<20)) })
	abuse("exit", func(*meshhost.Context, string) { os.Exit(0) })
	abuse("flood_log", func(c *meshhost.Context, _ string) { c.Infof("more") })
	abuse("flood_stdout", func(*meshhost.Context, string) { fmt.Print(strings.Repeat("x", 1000)) })
	abuse("flood_keys", func(c *meshhost.Context, _ string) { inMemory++; c.Put(strconv.Itoa(inMemory), nil) })
	abuse("flood_state", func(c *meshhost.Context, _ string) { inMemory++; c.Put(strconv.Itoa(inMemory), make([]byte, 1<<20)) })
	method("flood_output", func(c *meshhost.Context, _ string) any { add(c, 1); return strings.Repeat("x", 5<<20) })
}

func main() {}
