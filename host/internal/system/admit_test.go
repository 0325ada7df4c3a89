package system

import (
	"testing"
	"testing/synctest"

	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestOneUsersRequestsLeaveRoomInAMailbox(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := &Container{name: "_test", requests: fair.New(maxRequests)}
		greedy := OnBehalfOf(t.Context(), "greedy")
		for range maxRequests / 2 {
			_, err := c.admit(greedy)
			testkit.Check(t, err)
		}
		if _, err := c.admit(greedy); wire.CodeOf(err) != wire.Overloaded {
			t.Errorf("a request past the share gave %v", err)
		}
		for range 2 * maxRequests {
			done, err := c.admit(OnBehalfOf(t.Context(), "good"))
			testkit.Check(t, err)
			done()
		}
	})
}
