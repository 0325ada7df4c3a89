package main

import (
	"encoding/base64"
	"errors"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
)

// pageFrom gives a page with a message for each letter of ids. Node 0 is of the first release, and gives no cursor.
func pageFrom(node byte, ids string, more bool) client.Page[client.BusMessage] {
	page := client.Page[client.BusMessage]{More: more}
	for _, id := range ids {
		page.Messages = append(page.Messages, client.BusMessage{ID: string(id)})
	}
	if node != 0 {
		page.Messages[len(ids)-1].Cursor = "at." + base64.RawURLEncoding.EncodeToString([]byte{node})
	}
	return page
}

func TestReadingPagesThatComeFromSeveralNodes(t *testing.T) {
	type pages = []client.Page[client.BusMessage]
	const refused = "refused"
	for name, c := range map[string]struct {
		pages         pages
		limit         int
		stream, inbox string
	}{
		"a short list takes one request": {pages{pageFrom(1, "ab", false)}, 9, "ab", "ab"},
		"so does one that is cut short":  {pages{pageFrom(1, "ab", true)}, 2, "ab+", "ab+"},
		"a guess is confirmed":           {pages{pageFrom(0, "ab", true), pageFrom(0, "c", true)}, 2, "ab+", "ab+"},
		"a guess is wrong":               {pages{pageFrom(0, "ab", true), {}}, 2, "ab", "ab"},
		"one node":                       {pages{pageFrom(1, "ab", true), pageFrom(1, "c", false)}, 0, "abc", "abc"},
		"another node":                   {pages{pageFrom(1, "ab", true), pageFrom(2, "c", false)}, 0, "abc", refused},
		"another node repeats":           {pages{pageFrom(1, "ab", true), pageFrom(2, "bc", false)}, 0, "abc", refused},
		"an id goes to a new node":       {pages{pageFrom(0, "a", true), pageFrom(2, "c", false)}, 0, refused, refused},
		"a released node repeats":        {pages{pageFrom(0, "ab", true), pageFrom(0, "a", false)}, 0, refused, refused},
	} {
		for perNode, want := range map[bool]string{false: c.stream, true: c.inbox} {
			left := c.pages
			log := messageLog[client.BusMessage]{
				perNode:  perNode,
				identify: func(m client.BusMessage) (string, string) { return m.ID, m.Cursor },
				page: func(client.Read) (page client.Page[client.BusMessage], _ error) {
					if len(left) == 0 {
						t.Fatalf("%s: a page too many was asked for", name)
					}
					page, left = left[0], left[1:]
					return page, nil
				},
			}
			messages, next, err := log.read("", c.limit)
			var got strings.Builder
			for _, m := range messages {
				got.WriteString(m.ID)
			}
			if next != "" {
				got.WriteString("+")
			}
			if errors.Is(err, errOtherNode) {
				got.WriteString(refused)
			}
			if got.String() != want || len(left) > 0 {
				t.Errorf("%s, per node %v: got %s and %v; want %s", name, perNode, &got, err, want)
			}
		}
	}
}
