package api

import (
	"strings"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/ui"
)

func dashboardRoutes() []endpoint {
	script := media("text/javascript")
	return []endpoint{
		{"GET /", "The dashboard", anyone, dashboardPage, nil, media("text/html")},
		{"GET /ui/:name", "A script, style or image of the dashboard", anyone, dashboardFile, nil, oneOf{script, media("text/css"), media("image/svg+xml")}},
		{"GET /ui/views/:name", "A view of the dashboard", anyone, dashboardFile, nil, script},
	}
}

func dashboardPage(c echo.Context) error { return ui.Serve(c.Response(), c.Request(), ui.Page) }

func dashboardFile(c echo.Context) error {
	return ui.Serve(c.Response(), c.Request(), strings.TrimPrefix(c.Request().URL.Path, "/ui/"))
}
