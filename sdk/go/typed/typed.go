// Package typed has JSON helpers for methods and state. It stands apart from
// the SDK so that plugins without JSON stay smaller and start sooner.
package typed

import (
	"bytes"
	"encoding/json"
	"fmt"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

// Handle registers a method whose body and reply are JSON. An empty body gives
// the zero In.
func Handle[In, Out any](method string, handler func(*meshhost.Context, In) (Out, error)) {
	meshhost.Handle(method, func(c *meshhost.Context, body []byte) ([]byte, error) {
		var in In
		if body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\uFEFF"))); len(body) > 0 {
			if err := json.Unmarshal(body, &in); err != nil {
				return nil, fmt.Errorf("the body is not the JSON that %s takes: %w", method, err)
			}
		}
		out, err := handler(c, in)
		if err != nil {
			return nil, err
		}
		return json.Marshal(out)
	})
}

// Get reads a state value as JSON. A missing key gives the zero T.
func Get[T any](c *meshhost.Context, key string) (value T, found bool, err error) {
	data, found := c.Get(key)
	if found {
		if err = json.Unmarshal(data, &value); err != nil {
			err = fmt.Errorf("the state under %q: %w", key, err)
		}
	}
	return value, found, err
}

// Put writes a state value as JSON.
func Put[T any](c *meshhost.Context, key string, value T) error {
	data, err := json.Marshal(value)
	if err == nil {
		c.Put(key, data)
	}
	return err
}
