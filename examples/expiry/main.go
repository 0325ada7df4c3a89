// Expiry is a plugin that keeps when each session was last seen. Its job removes the
// old ones in steps, so that calls go on meanwhile and a crash loses no progress.
package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

func init() {
	meshhost.Handle("touch", touch)
	meshhost.Handle("seen", seen)
	meshhost.OnJob(sweep)
}

// touch marks as seen the sessions whose ids are in the body.
func touch(c *meshhost.Context, body []byte) ([]byte, error) {
	now := time.Now().UTC().Format(time.RFC3339Nano)
	for id := range strings.FieldsSeq(string(body)) {
		c.Put(id, []byte(now))
	}
	return nil, nil
}

func seen(c *meshhost.Context, id []byte) ([]byte, error) {
	if last, found := c.Get(string(id)); found {
		return last, nil
	}
	return []byte("never"), nil
}

// sweep takes the age at which a session ends, such as 720h. Its checkpoint is the
// count so far and the next id. The config's batch is how many sessions a step reads.
func sweep(c *meshhost.Context, run meshhost.Job) ([]byte, error) {
	age, err := time.ParseDuration(string(run.Input))
	if err != nil {
		return nil, fmt.Errorf("the input must be an age such as 720h: %w", err)
	}
	left := 500
	if text, set := c.Config("batch"); set {
		if left, err = strconv.Atoi(text); err != nil || left < 1 {
			return nil, fmt.Errorf("batch is %q; it must be a number from 1", text)
		}
	}
	count, from, _ := strings.Cut(string(run.Checkpoint), " ")
	removed, _ := strconv.Atoi(count) // the first step has none
	cutoff := run.Scheduled.Add(-age)
	for id, value := range c.Range(from, "") {
		if left--; left < 0 {
			return nil, meshhost.More(fmt.Sprint(removed, " ", id))
		}
		last, err := time.Parse(time.RFC3339Nano, string(value))
		if err != nil {
			return nil, err
		}
		if last.Before(cutoff) {
			c.Delete(id)
			removed++
		}
	}
	return fmt.Append(nil, "removed ", removed), nil
}

func main() {}
