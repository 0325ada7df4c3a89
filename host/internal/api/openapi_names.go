package api

import (
	"cmp"
	"strings"
)

// operationIDs has the routes for which a derived id would read badly. Generated clients name their methods by the
// ids, so none may change.
var operationIDs = map[string]string{
	"GET /":                             "getDashboard",
	"GET /ui/:name":                     "getDashboardFile",
	"GET /ui/views/:name":               "getDashboardView",
	"GET /openapi.json":                 "getDescription",
	"GET /ws":                           "openSignaling",
	"POST /v1/pools/:name/call/:method": "call",
	"POST /v1/pools/:name/batch":        "batch",
	"POST /v1/bus/send":                 "sendMessage",
	"GET /v1/bus/messages":              "readInbox",
	"POST /v1/streams/:name/messages":   "appendToStream",
	"GET /v1/streams/:name/messages":    "readStream",
	"GET /v1/journal/toc/:name":         "getJournalTocNode",
	"POST /api/hub/tasks":               "submitTask",
	"POST /api/hub/tasks/:name":         "updateTask",
}

// operationID names a route by its method and the fixed parts of its path. A part before a parameter is made singular,
// so GET /v1/pools is getPools, and GET /v1/pools/:name/logs is getPoolLogs.
func operationID(method, path string) string {
	if id, named := operationIDs[method+" "+path]; named {
		return id
	}
	id := strings.ToLower(method)
	for _, part := range pathParts(path) {
		if strings.HasPrefix(part, ":") {
			id = strings.TrimSuffix(id, "s")
			continue
		}
		for word := range strings.FieldsFuncSeq(part, func(r rune) bool { return r == '-' }) {
			id += strings.ToUpper(word[:1]) + word[1:]
		}
	}
	return id
}

// tags has the first parts of paths that are not a tag themselves.
var tags = map[string]string{
	"": "dashboard", "ui": "dashboard",
	"healthz": "node", "readyz": "node", "status": "node", "stats": "node", "openapi.json": "node",
	"metrics": "node", "debug": "node", "activity": "node",
	"hub": "registry", "token": "registry", "config": "registry", "ws": "registry",
	"cron": "jobs", "trust": "modules", "backup": "cluster",
}

func tagOf(path string) string {
	first := pathParts(path)[0]
	return cmp.Or(tags[first], first)
}

// pathParts splits a path, and leaves out the prefix that most have.
func pathParts(path string) []string {
	path = strings.TrimPrefix(strings.TrimPrefix(path, "/v1"), "/api")
	return strings.Split(path[1:], "/")
}
