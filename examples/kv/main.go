// Kv is a plugin that stores JSON values by name, with compare-and-swap. The
// call's key is the bucket: a bucket lives in one container, so it can be
// listed in order.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/typed"
)

type request struct {
	Name  string          `json:"name"`
	Value json.RawMessage `json:"value"`
	// IfRevision makes a put conditional; 0 means that the name must be new.
	IfRevision *int `json:"if_revision"`
}

type entry struct {
	Value    json.RawMessage `json:"value"`
	Revision int             `json:"revision"`
}

type query struct {
	Prefix string `json:"prefix"`
	After  string `json:"after"`
}

type listing struct {
	Names []string `json:"names"`
	More  bool     `json:"more"`
}

func init() {
	meshhost.OnInit(func(c *meshhost.Context) error {
		_, err := pageSize(c) // so that a pool with a bad setting is refused
		return err
	})
	typed.Handle("put", put)
	typed.Handle("get", get)
	typed.Handle("delete", remove)
	typed.Handle("list", list)
}

// bucket gives a prefix that no other bucket's prefix starts with.
func bucket(c *meshhost.Context) string { return strconv.Quote(c.Key()) }

func put(c *meshhost.Context, r request) (entry, error) {
	if r.Name == "" || r.Value == nil {
		return entry{}, errors.New(`put takes {"name": ..., "value": ...}`)
	}
	old, _, err := typed.Get[entry](c, bucket(c)+r.Name)
	if err != nil {
		return entry{}, err
	}
	if r.IfRevision != nil && *r.IfRevision != old.Revision {
		return entry{}, fmt.Errorf("%q is at revision %d, not %d", r.Name, old.Revision, *r.IfRevision)
	}
	next := entry{Value: r.Value, Revision: old.Revision + 1}
	return next, typed.Put(c, bucket(c)+r.Name, next)
}

func get(c *meshhost.Context, r request) (entry, error) {
	e, found, err := typed.Get[entry](c, bucket(c)+r.Name)
	if !found {
		return entry{}, fmt.Errorf("there is no %q", r.Name)
	}
	return e, err
}

// remove replies with what it removed.
func remove(c *meshhost.Context, r request) (entry, error) {
	e, err := get(c, r)
	c.Delete(bucket(c) + r.Name)
	c.Infof("deleting %q", r.Name)
	return e, err
}

func list(c *meshhost.Context, q query) (listing, error) {
	size, err := pageSize(c)
	if err != nil {
		return listing{}, err
	}
	page, base := listing{Names: []string{}}, bucket(c)
	for key := range c.Range(base+max(q.Prefix, q.After+"\x00"), "") {
		if !strings.HasPrefix(key, base+q.Prefix) {
			break
		}
		if page.More = len(page.Names) == size; page.More {
			break
		}
		page.Names = append(page.Names, key[len(base):])
	}
	return page, nil
}

func pageSize(c *meshhost.Context) (int, error) {
	text, set := c.Config("page_size")
	if !set {
		return 100, nil
	}
	size, err := strconv.Atoi(text)
	if err != nil || size < 1 {
		return 0, fmt.Errorf("the config page_size is %q; it must be a positive number", text)
	}
	return size, nil
}

func main() {}
