package api

import (
	"cmp"
	"context"
	"strconv"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const maxLogWait = 30 * time.Second

func (s *Server) logs(c echo.Context) error {
	p, err := s.Deploy.Pools.FindPool(c.Request().Context(), c.Param("name"))
	if err != nil {
		return err
	}
	after, err := strconv.ParseUint(cmp.Or(c.QueryParam("after"), "0"), 10, 64)
	if err != nil {
		return wire.Errorf(wire.Invalid, "after is %.40q; it must be the seq of a line", c.QueryParam("after"))
	}
	limit, err := strconv.Atoi(cmp.Or(c.QueryParam("limit"), "200"))
	if err != nil || limit < 1 || limit > pool.MaxLogLines {
		return wire.Errorf(wire.Invalid, "limit is %.40q; it must be from 1 to %d", c.QueryParam("limit"), pool.MaxLogLines)
	}
	wait, err := time.ParseDuration(cmp.Or(c.QueryParam("wait"), "0s"))
	if err != nil || wait < 0 || wait > maxLogWait {
		return wire.Errorf(wire.Invalid, "wait is %.40q; it must be from 0s to %s", c.QueryParam("wait"), maxLogWait)
	}
	ctx := c.Request().Context()
	if wait > 0 {
		var done func()
		ctx, done, err = s.beginWait(c)
		if err != nil {
			return err
		}
		defer done()
	}
	if c.QueryParams().Has("cursor") {
		done, err := s.beginPeerQuery(c)
		if err != nil {
			return err
		}
		defer done()
		page, err := s.Observe.Logs(ctx, p.Name(), c.QueryParam("cursor"), limit, wait)
		return reply(c, page, err)
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	return reply(c, wire.LogPage{Lines: p.Logs(ctx, after, limit)}, nil)
}
