// Chat keeps rooms on causal streams, so an answer never shows before its question.
// A room is the stream chat.NAME, and that is the key of each call. People can also
// append to the stream over HTTP, on any node and without a quorum.
// A quiet room costs only disk space, and "meshhost stream delete chat.NAME" erases its stream.
package main

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/typed"
)

const keptLines = 50

func init() {
	meshhost.Handle("say", func(c *meshhost.Context, line []byte) ([]byte, error) { return nil, c.Append(c.Key(), line) })
	typed.Handle("history", func(c *meshhost.Context, _ struct{}) ([]string, error) { return history(c) })
	meshhost.OnMessage(hear)
	meshhost.OnTimer(func(c *meshhost.Context, t meshhost.Timer) error {
		room, text, _ := bytes.Cut(t.Payload, []byte(" "))
		return c.Append(string(room), fmt.Appendf(nil, "reminder: %s", text))
	})
}

func history(c *meshhost.Context) ([]string, error) {
	lines, _, err := typed.Get[[]string](c, c.Key())
	return append([]string{}, lines...), err
}

// hear keeps a room's last lines, and takes the command "/remind 10m TEXT".
func hear(c *meshhost.Context, m meshhost.Message) ([]byte, error) {
	lines, err := history(c)
	if err != nil {
		return nil, err
	}
	line := fmt.Sprintf("%.500s", m.Body)
	if words := strings.SplitN(line, " ", 3); len(words) == 3 && words[0] == "/remind" {
		if delay, invalid := time.ParseDuration(words[1]); invalid != nil {
			err = c.Append(m.Topic, []byte("write the delay as 30s or 10m"))
		} else {
			err = c.SetTimer(rand.Text(), time.Now().Add(delay), []byte(m.Topic+" "+words[2]))
		}
	}
	if err != nil {
		return nil, err
	}
	return nil, typed.Put(c, c.Key(), append(lines[max(0, len(lines)+1-keptLines):], line))
}

func main() {}
