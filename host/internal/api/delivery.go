package api

import (
	"bytes"
	"fmt"
	"net/http"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxLetterName is longer than the name of any dead letter.
const maxLetterName = 32

func (s *Server) deliveryRoutes() []endpoint {
	return []endpoint{
		{"GET /v1/pools/:name/backlog", "Show what waits in a pool, and why", reads.onPool(), s.fresh(s.backlog), nil, wire.PoolBacklog{}},
		{"GET /v1/pools/:name/dead-letters?after&limit", "List a pool's dead letters", reads.onPool(), s.deadLetters, nil, wire.DeadLetterPage{}},
		{"POST /v1/pools/:name/dead-letters/retry", "Deliver all of a pool's dead letters again, or some", deploys.onPool(), s.settleLetters, wire.DeadLetterChoice{}, wire.DeadLetterResult{}},
		{"DELETE /v1/pools/:name/dead-letters", "Discard all of a pool's dead letters, or some", deploys.onPool(), s.settleLetters, wire.DeadLetterChoice{}, wire.DeadLetterResult{}},
	}
}

// poolUsages has each pool's usage by its name.
type poolUsages map[string]*pool.Usage

// usage asks all nodes. If this one has no descriptors to spare for that, it gives its own part.
func (s *Server) usage(c echo.Context, lanesOf string) poolUsages {
	done, err := s.beginPeerQuery(c)
	if err == nil {
		defer done()
	}
	return s.Observe.Usage(c.Request().Context(), lanesOf, err != nil)
}

func (all poolUsages) describe(p *wire.Pool) {
	u := all[p.Name]
	if u == nil {
		return
	}
	p.PoolUsage = u.PoolUsage
	p.Warnings = append(p.Warnings, u.Warnings...)
	if limit := p.Limits.Storage; limit > 0 && u.StoredBytes > int64(limit)/10*9 {
		p.Warnings = append(p.Warnings, fmt.Sprintf("it stores %d bytes, and its limits.storage is %s", u.StoredBytes, limit))
	}
}

func (s *Server) backlog(c echo.Context) error {
	name := c.Param("name")
	u := s.usage(c, name)[name]
	if u == nil || control.IsSystem(name) {
		return control.NoPool(name)
	}
	u.Lanes = append([]wire.Lane{}, u.Lanes...)
	return reply(c, u.PoolBacklog, nil)
}

// afterName gives the name past which dead letters are wanted. Cutting it changes nothing.
func afterName(c echo.Context) string {
	after := c.QueryParam("after")
	return after[:min(len(after), maxLetterName)]
}

func (s *Server) deadLetters(c echo.Context) error {
	limit, err := pageLimit(c)
	if err != nil {
		return err
	}
	done, err := s.beginPeerQuery(c)
	if err != nil {
		return err
	}
	defer done()
	page, err := s.Courier.PoolLetters(c.Request().Context(), c.Param("name"), afterName(c), limit)
	return reply(c, page, err)
}

// settleLetters means all letters only if the request names none in any way, since a discard can't be undone.
func (s *Server) settleLetters(c echo.Context) error {
	r := c.Request()
	if r.URL.RawQuery != "" {
		return wire.Errorf(wire.Invalid, `this takes no query; name letters in the body, as {"ids": ["..."]}`)
	}
	return s.withBody(c, "the body", document.MaxSize, func(text []byte) error {
		ids, err := readLetterChoice(text)
		if err != nil {
			return err
		}
		result, err := s.Courier.SettlePoolLetters(r.Context(), c.Param("name"), ids, r.Method != http.MethodDelete)
		c.Set(detailKey, fmt.Sprintf("%d done, %d failed", result.Done, result.Failed))
		return reply(c, result, err)
	})
}

// readLetterChoice gives nil for all letters.
func readLetterChoice(text []byte) ([]string, error) {
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, nil
	}
	var choice wire.DeadLetterChoice
	if err := document.DecodeJSON(text, &choice, true); err != nil {
		return nil, err
	}
	if choice.IDs == nil && bytes.Contains(text, []byte("null")) {
		return nil, wire.Errorf(wire.Invalid, "ids is null; give a list, or leave it out to mean all letters")
	}
	if len(choice.IDs) > wire.MaxLetterIDs {
		return nil, wire.Errorf(wire.TooLarge, "ids has %d entries; the limit is %d", len(choice.IDs), wire.MaxLetterIDs)
	}
	return choice.IDs, nil
}
