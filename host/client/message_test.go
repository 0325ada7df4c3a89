package client_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestWhetherMoreMayFollowAPage(t *testing.T) {
	large := fmt.Sprintf(`{"body":%q}`, strings.Repeat("x", 16<<20))
	for page, want := range map[string]bool{
		`{"messages":[]}`:                              false,
		`{"messages":[{}]}`:                            false,
		`{"messages":[{},{}]}`:                         true,
		`{"messages":[` + large + `]}`:                 true,
		`{"messages":[{},{"cursor":"at.1"}]}`:          false,
		`{"messages":[{"cursor":"at.1"}],"more":true}`: true,
	} {
		c, _ := twoNodes(t, 0, page, page)
		inbox, err := c.MessagesPage(t.Context(), "", client.Read{Limit: 2})
		testkit.Check(t, err)
		stream, err := c.ReadStreamPage(t.Context(), "s", client.Read{Limit: 2})
		testkit.Check(t, err)
		if inbox.More != want || stream.More != want {
			t.Errorf("%.60s gave %v and %v", page, inbox.More, stream.More)
		}
	}
}

func TestAnIgnoredIdempotencyKeyIsReported(t *testing.T) {
	const taken = `{"id":"5e"}`
	c, asked := twoNodes(t, 0, taken, "bad gateway", taken, taken)
	m, err := c.AppendWithKey(t.Context(), "s", nil, "key")
	if m.ID != "5e" || client.CodeOf(err) != client.Conflict || !strings.Contains(err.Error(), "a repeat would") {
		t.Errorf("an append gave %+v, %v", m, err)
	}
	id, err := c.SendWithKey(t.Context(), 0, "news", nil, "key")
	if id != "5e" || client.CodeOf(err) != client.Conflict || !strings.Contains(err.Error(), "an earlier attempt") {
		t.Errorf("a send that was repeated gave %q, %v", id, err)
	}
	_, err = c.Append(t.Context(), "s", nil)
	if err != nil || len(asked()) != 4 {
		t.Errorf("an append with no key gave %v after %v", err, asked())
	}
}
