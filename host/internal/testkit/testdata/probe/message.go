package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

// posting makes a method whose body is three words.
func posting(name string, f func(c *meshhost.Context, first, second string, rest []byte) error) {
	method(name, func(c *meshhost.Context, body string) any {
		words := append(strings.SplitN(body, " ", 3), "", "")
		if err := f(c, words[0], words[1], []byte(words[2])); err != nil {
			return "refused: " + err.Error()
		} else if name == "send_and_fail" {
			return errors.New("failed")
		}
		return ""
	})
}

func receive(c *meshhost.Context, body []byte, note string) error {
	if _, cured := c.Get("cured"); !cured {
		switch string(body) {
		case "poison":
			return errors.New("poisoned")
		case "fatal":
			return meshhost.Permanent(errors.New("beyond repair"))
		case "later":
			return meshhost.RetryAfter(300*time.Millisecond, errors.New("not yet"))
		}
	}
	old, _ := c.Get("inbox")
	c.Put("inbox", fmt.Appendf(old, "%s %s;", note, body))
	return nil
}

func init() {
	for _, name := range []string{"send", "send_and_fail"} {
		posting(name, func(c *meshhost.Context, pool, key string, body []byte) error {
			return c.Send(meshhost.Outgoing{Pool: strings.TrimPrefix(pool, "-"), Key: key, Topic: "t", Body: body})
		})
	}
	posting("publish", func(c *meshhost.Context, kind, name string, body []byte) error {
		if kind == "stream" {
			return c.Append(name, body)
		}
		return c.Publish(name, body)
	})
	posting("timer", func(c *meshhost.Context, name, millis string, payload []byte) error {
		delay, _ := strconv.Atoi(millis)
		return c.SetTimer(name, time.Now().Add(time.Duration(delay)*time.Millisecond), payload)
	})
	// The body is "COUNT MILLIS". Each of these timers adds 1 under the key "fired".
	posting("timers", func(c *meshhost.Context, count, millis string, _ []byte) (err error) {
		left, _ := strconv.Atoi(count)
		spread, _ := strconv.Atoi(millis)
		for i := 0; i < left && err == nil; i++ {
			err = c.SetTimer(c.CallID()+strconv.Itoa(i), time.Now().Add(time.Duration(spread+spread*i/left)*time.Millisecond), []byte("count"))
		}
		return err
	})
	meshhost.Handle("receive", func(c *meshhost.Context, body []byte) ([]byte, error) { return nil, receive(c, body, "call") })
	method("cancel", func(c *meshhost.Context, name string) any { c.CancelTimer(name); return "" })
	meshhost.OnMessage(func(c *meshhost.Context, m meshhost.Message) ([]byte, error) {
		return append([]byte("got "), m.Body...), receive(c, m.Body, strings.Join([]string{m.Source, m.Topic, m.From, m.Key}, " "))
	})
	meshhost.OnTimer(func(c *meshhost.Context, t meshhost.Timer) error {
		if string(t.Payload) != "count" {
			return receive(c, t.Payload, "timer "+t.Name)
		}
		old, _ := c.Get("fired")
		fired, _ := strconv.Atoi(string(old))
		c.Put("fired", []byte(strconv.Itoa(fired+1)))
		return nil
	})
}
