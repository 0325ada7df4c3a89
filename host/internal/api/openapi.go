package api

import (
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/meshhost/meshhost/host/internal/wire"
)

type object = map[string]any

var pathParameter = regexp.MustCompile(`:(\w+)`)

// describeAPI gives the OpenAPI 3 description of the very table that the routes are served from.
func describeAPI(endpoints []endpoint) object {
	// Requests go first, so that a type which replies have too requires only what a request must give.
	types := schemas{named: object{}, inRequest: true}
	for _, e := range endpoints {
		types.content(e.in)
	}
	types.inRequest = false

	paths := map[string]object{}
	for _, e := range endpoints {
		method, path := e.route()
		path = pathParameter.ReplaceAllString(path, "{$1}")
		if paths[path] == nil {
			paths[path] = object{}
		}
		paths[path][strings.ToLower(method)] = describeOperation(e, types)
	}
	return object{
		"openapi": "3.0.3",
		"paths":   paths,
		"info": object{
			"title": "meshhost", "version": "1", "description": "x-scopes lists the scopes of which a token needs one.",
		},
		"components": object{
			"schemas":         types.named,
			"securitySchemes": object{"token": object{"type": "http", "scheme": "bearer"}},
		},
	}
}

func describeOperation(e endpoint, types schemas) object {
	method, path := e.route()
	id := operationID(method, path)
	operation := object{
		"operationId": id, "tags": []string{tagOf(path)}, "summary": e.summary,
		"parameters": parameters(e, id), "responses": responses(e, id, types), "security": []object{},
	}
	token := object{"token": []string{}}
	if len(e.need.scopes) > 0 {
		operation["security"], operation["x-scopes"] = []object{token}, e.need.scopes
	} else if id == "call" || id == "batch" {
		operation["security"] = []object{token, {}}
	}
	if e.in != nil {
		operation["requestBody"] = object{"content": types.content(e.in)}
	}
	return operation
}

// queryTypes has the query parameters that are not strings.
var queryTypes = map[string]object{
	"arg":       {"type": "array", "items": stringSchema},
	"count":     integerSchema,
	"event_id":  {"type": "array", "items": stringSchema},
	"last":      integerSchema,
	"limit":     integerSchema,
	"seconds":   integerSchema,
	"stage":     integerSchema,
	"threshold": integerSchema,
	"version":   integerSchema,
}

func parameters(e endpoint, id string) []object {
	list := []object{}
	path, query, _ := strings.Cut(e.pattern, "?")
	for _, match := range pathParameter.FindAllStringSubmatch(path, -1) {
		list = append(list, object{"name": match[1], "in": "path", "required": true, "schema": stringSchema})
	}
	for name := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' }) {
		schema, known := queryTypes[name]
		if !known {
			schema = stringSchema
		}
		list = append(list, object{"name": name, "in": "query", "schema": schema})
	}
	for _, h := range requestHeaders {
		if slices.Contains(h.operations, id) || h.name == headerContentEncoding && e.in != nil {
			list = append(list, object{"name": h.name, "in": "header", "description": h.meaning, "schema": h.schema})
		}
	}
	return list
}

func responses(e endpoint, id string, types schemas) object {
	success, explicit := e.out.(withStatus)
	if !explicit {
		success = withStatus{http.StatusOK, e.out}
	}
	if e.out == nil {
		success.status = http.StatusNoContent
	}
	var failure any = wire.ErrorBody{}
	if _, path := e.route(); inRegistry(path) {
		failure = wire.PlainError{}
	}
	return object{
		strconv.Itoa(success.status): object{
			"description": http.StatusText(success.status),
			"headers":     describeHeaders(replyHeaders, id),
			"content":     types.content(success.body),
		},
		"default": object{
			"description": "A refusal or a failure",
			"headers":     describeHeaders(failureHeaders, id),
			"content":     types.content(failure),
		},
	}
}
