package api

import (
	"encoding"
	"encoding/json"
	"net/http"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

type object = map[string]any

var pathParameter = regexp.MustCompile(`:(\w+)`)

// describeAPI gives the OpenAPI 3 description of the very table that the routes are served from.
func describeAPI(endpoints []endpoint) object {
	paths, types := map[string]object{}, schemas{}
	for _, e := range endpoints {
		method, path := e.route()
		operation := object{"summary": e.summary, "parameters": parameters(e), "responses": types.responses(e), "security": []object{}}
		if len(e.need.scopes) > 0 {
			operation["security"], operation["x-scopes"] = []object{{"token": []string{}}}, e.need.scopes
		} else if strings.Contains(path, "/call/") || strings.HasSuffix(path, "/batch") {
			operation["security"] = []object{{"token": []string{}}, {}}
		}
		if e.in != nil {
			operation["requestBody"] = object{"content": types.content(e.in)}
		}
		if path = pathParameter.ReplaceAllString(path, "{$1}"); paths[path] == nil {
			paths[path] = object{}
		}
		paths[path][strings.ToLower(method)] = operation
	}
	return object{
		"openapi": "3.0.3", "paths": paths,
		"info":       object{"title": "meshhost", "version": "1", "description": "x-scopes lists the scopes of which a token needs one."},
		"components": object{"schemas": types, "securitySchemes": object{"token": object{"type": "http", "scheme": "bearer"}}},
	}
}

func parameters(e endpoint) []object {
	list, text := []object{}, object{"type": "string"}
	path, query, _ := strings.Cut(e.pattern, "?")
	for _, match := range pathParameter.FindAllStringSubmatch(path, -1) {
		list = append(list, object{"name": match[1], "in": "path", "required": true, "schema": text})
	}
	for name := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' }) {
		list = append(list, object{"name": name, "in": "query", "schema": text})
	}
	return list
}

// schemas has the named types that a description refers to.
type schemas object

func (s schemas) responses(e endpoint) object {
	success, explicit := e.out.(withStatus)
	if !explicit {
		if success = (withStatus{http.StatusOK, e.out}); e.out == nil {
			success.status = http.StatusNoContent
		}
	}
	var failure any = wire.ErrorBody{}
	if _, path := e.route(); inRegistry(path) {
		failure = wire.PlainError{}
	}
	return object{
		strconv.Itoa(success.status): object{"description": http.StatusText(success.status), "content": s.content(success.body)},
		"default":                    object{"description": "A refusal or a failure", "content": s.content(failure)},
	}
}

func (s schemas) content(body any) object {
	switch body := body.(type) {
	case nil:
		return object{}
	case media:
		return object{string(body): object{}}
	case oneOf:
		all := object{}
		for _, each := range body {
			for kind, schema := range s.content(each) {
				all[kind] = schema
			}
		}
		return all
	}
	return object{"application/json": object{"schema": s.of(reflect.TypeOf(body))}}
}

func (s schemas) of(t reflect.Type) object {
	switch value := reflect.Zero(t); {
	case t.Kind() == reflect.Pointer:
		return object{"allOf": []object{s.of(t.Elem())}, "nullable": true}
	case t == reflect.TypeFor[time.Time]():
		return object{"type": "string", "format": "date-time"}
	case t == reflect.TypeFor[json.RawMessage](), t.Kind() == reflect.Interface:
		return object{"nullable": true}
	case t == reflect.TypeFor[[]byte]():
		return object{"type": "string", "format": "byte"}
	case t.Kind() == reflect.String, t.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		return object{"type": "string"}
	case t.Kind() == reflect.Bool:
		return object{"type": "boolean"}
	case value.CanInt() || value.CanUint():
		return object{"type": "integer"}
	case value.CanFloat():
		return object{"type": "number"}
	case t.Kind() == reflect.Slice:
		return object{"type": "array", "items": s.of(t.Elem())}
	case t.Kind() == reflect.Map:
		return object{"type": "object", "additionalProperties": s.of(t.Elem())}
	}
	name, argument, _ := strings.Cut(strings.TrimSuffix(t.Name(), "]"), "[")
	if name = argument[strings.LastIndex(argument, ".")+1:] + name; s[name] == nil {
		properties := object{}
		s[name] = object{"type": "object", "properties": properties}
		for _, field := range reflect.VisibleFields(t) {
			if key, _, _ := strings.Cut(field.Tag.Get("json"), ","); key != "" && key != "-" {
				properties[key] = s.of(field.Type)
			}
		}
	}
	return object{"$ref": "#/components/schemas/" + name}
}
