package api

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func (s *Server) listModules(c echo.Context) error {
	list := s.Deploy.ListModules()
	list.Modules = slices.DeleteFunc(list.Modules, func(m wire.Module) bool { return !caller(c).Reaches(m.Name) })
	return reply(c, list, nil)
}

func (s *Server) getModule(c echo.Context) error {
	module, err := s.Deploy.Module(c.Param("name"))
	return reply(c, module, err)
}

func (s *Server) putModule(c echo.Context) error {
	stage, err := stageOf(c)
	if err != nil {
		return err
	}
	return s.withBody(c, "the module", abi.MaxModuleSize, func(wasm []byte) error {
		version, err := s.Deploy.Upload(c.Request().Context(), c.Param("name"), wasm, stage)
		return replyVersion(c, version, err)
	})
}

// stageOf gives nil for an upload that is not staged.
func stageOf(c echo.Context) (*wire.Stage, error) {
	query := c.QueryParams()
	if !query.Has("stage") && !query.Has("observe") && !query.Has("threshold") {
		return nil, nil
	}
	var stage wire.Stage
	var err, thresholdErr error
	stage.Percent, err = strconv.Atoi(query.Get("stage"))
	if stage.Threshold, thresholdErr = strconv.Atoi(cmp.Or(query.Get("threshold"), "5")); cmp.Or(err, thresholdErr) != nil {
		return nil, wire.Errorf(wire.Invalid, "stage and threshold must be whole percentages, as in ?stage=25&threshold=5")
	} else if err := stage.Observe.UnmarshalText([]byte(cmp.Or(query.Get("observe"), "5m"))); err != nil {
		return nil, wire.Errorf(wire.Invalid, "observe: %v", err)
	}
	return &stage, nil
}

func replyVersion(c echo.Context, v wire.ModuleVersion, err error) error {
	c.Set(detailKey, fmt.Sprintf("version %d, %s", v.Version, v.Digest))
	return reply(c, v, err)
}

func (s *Server) promote(c echo.Context) error {
	version, err := s.Deploy.Promote(c.Request().Context(), c.Param("name"))
	return replyVersion(c, version, err)
}

func (s *Server) rollback(c echo.Context) error {
	version, err := s.Deploy.Rollback(c.Request().Context(), c.Param("name"))
	return replyVersion(c, version, err)
}

func (s *Server) deleteModule(c echo.Context) error {
	return noContent(c, s.Deploy.DeleteModule(c.Request().Context(), c.Param("name")))
}

func (s *Server) listPools(c echo.Context) error {
	list := s.Deploy.ListPools()
	list.Pools = slices.DeleteFunc(list.Pools, func(p wire.Pool) bool { return !caller(c).Reaches(p.Name) })
	usage := s.usage(c, "")
	for i := range list.Pools {
		usage.describe(&list.Pools[i])
	}
	return reply(c, list, nil)
}

func (s *Server) getPool(c echo.Context) error {
	pool, err := s.Deploy.Pool(c.Param("name"))
	if err != nil {
		return err
	}
	s.usage(c, "").describe(&pool)
	return reply(c, pool, nil)
}

func (s *Server) putPool(c echo.Context) error {
	return s.withBody(c, "the pool's spec", document.MaxSize, func(text []byte) error {
		spec, err := document.DecodePool(text)
		if err == nil && caller(c).Tied() {
			err = s.checkTiedSpec(c, spec)
		}
		if err != nil {
			return err
		}
		pool, err := s.Deploy.PutPool(c.Request().Context(), c.Param("name"), spec)
		c.Set(detailKey, fmt.Sprintf("module %s@%d", strings.Split(pool.Module, "@")[0], pool.Version))
		if err == nil {
			s.usage(c, "").describe(&pool)
		}
		return reply(c, pool, err)
	})
}

func (s *Server) deletePool(c echo.Context) error {
	return noContent(c, s.Deploy.DeletePool(c.Request().Context(), c.Param("name")))
}

// checkTiedSpec keeps a tied token from reaching, through its pool, what it can't itself.
func (s *Server) checkTiedSpec(c echo.Context, spec wire.PoolSpec) error {
	if err := s.Deploy.Control.Barrier(c.Request().Context()); err != nil {
		return err
	}
	old, _ := s.Deploy.Pool(c.Param("name")) // a new pool reaches nothing
	if !spec.SameReach(old.PoolSpec) {
		return wire.Errorf(wire.Denied, "a token that is tied to pools can't change allow, subscribe or skills")
	}
	module, _, _ := strings.Cut(spec.Module, "@")
	// Arguments can make a module run any code with the pool's grants, so they need the right to replace it.
	hasGrants := !old.SameReach(wire.PoolSpec{})
	if hasGrants && spec.AllowsOtherArgs(old.PoolSpec) && s.requireModule(caller(c), module) != nil {
		return wire.Errorf(wire.Denied, "this pool has grants, so only a token that may change its module %s "+
			"can change its args, or let more callers pass arguments", module)
	}
	if spec.Module != old.Module {
		return caller(c).RequirePool(module)
	}
	return nil
}
