package main

import (
	"fmt"
	"strings"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

func init() {
	// The body is "METHOD URL BODY".
	method("fetch", func(c *meshhost.Context, body string) any {
		words := append(strings.SplitN(body, " ", 3), "", "")
		response, err := c.Fetch(meshhost.Request{Method: words[0], URL: words[1], Headers: map[string]string{"X-Probe": "1"}, Body: []byte(words[2])})
		if err != nil {
			return "refused: " + err.Error()
		}
		return fmt.Sprintf("%d %s %s", response.Status, response.Headers["x-reply"], response.Body)
	})
}
