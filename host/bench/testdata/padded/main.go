// Padded is a counter that stores each call's body behind the count, so that values can have any size.
package main

import (
	"encoding/binary"
	"strconv"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

func count(c *meshhost.Context) uint64 {
	if value, found := c.Get(c.Key()); found {
		return binary.BigEndian.Uint64(value)
	}
	return 0
}

func init() {
	meshhost.Handle("add", func(c *meshhost.Context, body []byte) ([]byte, error) {
		next := count(c) + 1
		c.Put(c.Key(), append(binary.BigEndian.AppendUint64(nil, next), body...))
		return strconv.AppendUint(nil, next, 10), nil
	})
	meshhost.Handle("get", func(c *meshhost.Context, _ []byte) ([]byte, error) {
		return strconv.AppendUint(nil, count(c), 10), nil
	})
}

func main() {}
