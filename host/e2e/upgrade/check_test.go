//go:build unix

package upgrade

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/host/client"
)

// A check asks one node about some data, and returns what is wrong with the answer.
// It is repeated until it passes, so repeating it must change nothing.
type check func(n *node) error

// all combines checks.
func all(checks ...check) check {
	return func(n *node) error {
		for _, one := range checks {
			err := one(n)
			if err != nil {
				return err
			}
		}
		return nil
	}
}

func (c *cluster) putPool(name string, spec client.PoolSpec) {
	c.Helper()
	must(c.api.PutPool(c.Context(), name, spec))(c)
}

// call makes a call that must succeed, and returns the reply.
func (c *cluster) call(pool, method, key, body string) string {
	c.Helper()
	reply := must(c.api.Call(c.Context(), client.Call{Pool: pool, Method: method, Key: key, Body: []byte(body)}))(c)
	return string(reply.Body)
}

func (n *node) expectReply(want, pool, method, key, body string) error {
	reply, err := n.Call(n.c.Context(), client.Call{Pool: pool, Method: method, Key: key, Body: []byte(body)})
	if err != nil {
		return fmt.Errorf("call %s of %s: %w", method, pool, err)
	}
	if string(reply.Body) != want {
		return fmt.Errorf("%s(%q) of %s, key %q, gave %.300q, not %.300q", method, body, pool, key, reply.Body, want)
	}
	return nil
}

// expectFromEach calls every container of a pool. The reply of one that fails counts as the error's code.
func (n *node) expectFromEach(pool, method, body string, want ...string) error {
	reply, err := n.Call(n.c.Context(), client.Call{Pool: pool, Method: method, Body: []byte(body), To: "broadcast"})
	if err != nil {
		return fmt.Errorf("call %s on all of %s: %w", method, pool, err)
	}
	var got []string
	for _, result := range reply.Results {
		if result.Output != nil {
			got = append(got, *result.Output)
		} else if result.Error != nil {
			got = append(got, string(result.Error.Code))
		}
	}
	return sameList(method+" on all of "+pool, got, want)
}

// inbox returns the messages and timers that a pool of the probe with one container has taken, in order.
// Each is split into words, of which the last two are the key or the timer's name, and the body.
func (n *node) inbox(pool string) ([][]string, error) {
	reply, err := n.Call(n.c.Context(), client.Call{Pool: pool, Method: "read", Body: []byte("inbox")})
	if err != nil {
		return nil, fmt.Errorf("read the inbox of %s: %w", pool, err)
	}
	var entries [][]string
	for _, entry := range strings.FieldsFunc(string(reply.Body), func(r rune) bool { return r == ';' }) {
		entries = append(entries, strings.Split(entry, " "))
	}
	return entries, nil
}

func (n *node) inboxBodies(pool string) ([]string, error) {
	entries, err := n.inbox(pool)
	var bodies []string
	for _, words := range entries {
		bodies = append(bodies, words[len(words)-1])
	}
	return bodies, err
}

func (n *node) expectInbox(pool string, want ...string) error {
	bodies, err := n.inboxBodies(pool)
	if err != nil {
		return err
	}
	return sameList("the inbox of "+pool, bodies, want)
}

func sameList(what string, got, want []string) error {
	if slices.Equal(got, want) {
		return nil
	}
	same := 0
	for same < min(len(got), len(want)) && got[same] == want[same] {
		same++
	}
	return fmt.Errorf("%s has %d entries and should have %d; after the first %d come %q, not %q",
		what, len(got), len(want), same, got[same:min(same+5, len(got))], want[same:min(same+5, len(want))])
}

// numbers returns "0", "1" and so on, count in all.
func numbers(count int) []string {
	list := make([]string, count)
	for i := range list {
		list[i] = fmt.Sprint(i)
	}
	return list
}

// request sends one such as "GET /readyz", with headers as names and values in turn.
func (n *node) request(line string, headers ...string) (status int, body []byte, err error) {
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(n.c.Context(), method, n.url+path, nil)
	if err != nil {
		return 0, nil, err
	}
	request.Close = true
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	response, err := (&http.Client{Timeout: patience}).Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	return response.StatusCode, body, err
}

func (n *node) expectStatus(want int, line string, headers ...string) error {
	status, body, err := n.request(line, headers...)
	if err != nil {
		return err
	}
	if status != want {
		return fmt.Errorf("%s gave %d, not %d: %s", line, status, want, body)
	}
	return nil
}

func (n *node) getJSON(path string) (any, error) {
	status, body, err := n.request("GET "+path, "Authorization", "Bearer "+adminToken)
	if err != nil {
		return nil, err
	}
	if status != http.StatusOK {
		return nil, fmt.Errorf("GET %s gave %d: %s", path, status, body)
	}
	var value any
	err = json.Unmarshal(body, &value)
	return value, err
}

// remember waits until the node's answer for a path holds some text, which shows that the data is
// there. It returns a check that a node still gives that whole answer, but for the ignored fields.
func (n *node) remember(path, text string, ignored ...string) check {
	n.c.Helper()
	var before any
	n.c.eventually("GET "+path, func() (err error) {
		before, err = n.getJSON(path)
		if err == nil && !strings.Contains(fmt.Sprint(before), text) {
			return fmt.Errorf("%v lacks %q", before, text)
		}
		return err
	})
	return func(n *node) error {
		now, err := n.getJSON(path)
		if err != nil {
			return err
		}
		return compareJSON(path+" ", before, now, ignored)
	}
}

// compareJSON returns the first difference between two values. Objects may have gained fields,
// since a later release is free to add some.
func compareJSON(where string, before, now any, ignored []string) error {
	switch before := before.(type) {
	case map[string]any:
		fields, _ := now.(map[string]any)
		for name, value := range before {
			if slices.Contains(ignored, name) {
				continue
			}
			err := compareJSON(where+"."+name, value, fields[name], ignored)
			if err != nil {
				return err
			}
		}
	case []any:
		items, isList := now.([]any)
		if !isList || len(items) != len(before) {
			return fmt.Errorf("%s was %v, and is %v", where, before, now)
		}
		for i, item := range before {
			err := compareJSON(fmt.Sprintf("%s[%d]", where, i), item, items[i], ignored)
			if err != nil {
				return err
			}
		}
	default:
		if before != now {
			return fmt.Errorf("%s was %v, and is %v", where, before, now)
		}
	}
	return nil
}
