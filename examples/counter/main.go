// Counter is a plugin that keeps one count per key.
package main

import (
	"fmt"
	"strconv"
	"strings"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

func init() {
	meshhost.Handle("add", add)
	meshhost.Handle("get", get)
}

// add takes a decimal number, or nothing for 1, and replies with the new count.
func add(c *meshhost.Context, body []byte) ([]byte, error) {
	amount := int64(1)
	if text := strings.TrimSpace(string(body)); text != "" {
		var err error
		if amount, err = strconv.ParseInt(text, 10, 64); err != nil {
			return nil, fmt.Errorf("the body %.40q is not a whole number that fits in 64 bits", text)
		}
	}
	key := c.Key()
	count, err := strconv.ParseInt(string(load(c, key)), 10, 64)
	if err != nil {
		return nil, err
	}
	sum := count + amount
	if (sum > count) != (amount > 0) {
		return nil, fmt.Errorf("adding %d to %d would overflow", amount, count)
	}
	reply := strconv.AppendInt(nil, sum, 10)
	c.Put(key, reply)
	return reply, nil
}

func get(c *meshhost.Context, _ []byte) ([]byte, error) { return load(c, c.Key()), nil }

func load(c *meshhost.Context, key string) []byte {
	if count, found := c.Get(key); found {
		return count
	}
	return []byte("0")
}

func main() {}
