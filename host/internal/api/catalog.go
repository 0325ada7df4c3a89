package api

import (
	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/document"
)

func (s *Server) listModules(c echo.Context) error { return reply(c, s.Deploy.ListModules(), nil) }

func (s *Server) getModule(c echo.Context) error {
	module, err := s.Deploy.Module(c.Param("name"))
	return reply(c, module, err)
}

func (s *Server) putModule(c echo.Context) error {
	return s.withBody(c, "the module", abi.MaxModuleSize, func(wasm []byte) error {
		version, err := s.Deploy.Upload(c.Request().Context(), c.Param("name"), wasm)
		return reply(c, version, err)
	})
}

func (s *Server) rollback(c echo.Context) error {
	version, err := s.Deploy.Rollback(c.Request().Context(), c.Param("name"))
	return reply(c, version, err)
}

func (s *Server) deleteModule(c echo.Context) error {
	return noContent(c, s.Deploy.DeleteModule(c.Request().Context(), c.Param("name")))
}

func (s *Server) listPools(c echo.Context) error { return reply(c, s.Deploy.ListPools(), nil) }

func (s *Server) getPool(c echo.Context) error {
	pool, err := s.Deploy.Pool(c.Param("name"))
	return reply(c, pool, err)
}

func (s *Server) putPool(c echo.Context) error {
	return s.withBody(c, "the pool's spec", document.MaxSize, func(text []byte) error {
		spec, err := document.DecodePool(text)
		if err != nil {
			return err
		}
		pool, err := s.Deploy.PutPool(c.Request().Context(), c.Param("name"), spec)
		return reply(c, pool, err)
	})
}

func (s *Server) deletePool(c echo.Context) error {
	return noContent(c, s.Deploy.DeletePool(c.Request().Context(), c.Param("name")))
}
