package api

import (
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

var (
	stringSchema  = object{"type": "string"}
	integerSchema = object{"type": "integer"}
)

// requiredInRequests has the fields without which a request is refused. A field's tag can't tell that.
var requiredInRequests = map[reflect.Type][]string{
	reflect.TypeFor[wire.Batch]():          {"calls"},
	reflect.TypeFor[wire.BatchCall]():      {"method"},
	reflect.TypeFor[wire.Growth]():         {"data_groups"},
	reflect.TypeFor[wire.Heartbeat]():      {"agent_id"},
	reflect.TypeFor[wire.JobSpec]():        {"cron"},
	reflect.TypeFor[wire.Migration]():      {"node"},
	reflect.TypeFor[wire.PairingRequest](): {"code", "agent_name"},
	reflect.TypeFor[wire.PoolSpec]():       {"module"},
	reflect.TypeFor[wire.Registration]():   {"agent_id"},
	reflect.TypeFor[wire.TaskUpdate]():     {"state"},
	reflect.TypeFor[wire.TokenSpec]():      {"name", "scopes"},
	reflect.TypeFor[wire.Trust]():          {"keys"},
}

// schemas describes bodies, and collects the named types that they refer to.
type schemas struct {
	named object
	// inRequest is set while the bodies are those of requests.
	inRequest bool
}

// mediaTypes is the forms of one body. It is encoded as an object that keeps their order, since generators of clients
// take the first.
type mediaTypes []mediaType

type mediaType struct {
	name   media
	schema object
}

func (all mediaTypes) MarshalJSON() ([]byte, error) {
	members := make([]string, len(all))
	for i, each := range all {
		schema, err := json.Marshal(each.schema)
		if err != nil {
			return nil, err
		}
		members[i] = fmt.Sprintf(`%q:{"schema":%s}`, each.name, schema)
	}
	return []byte("{" + strings.Join(members, ",") + "}"), nil
}

func (s schemas) content(body any) (all mediaTypes) {
	switch body := body.(type) {
	case nil:
		return nil
	case media:
		if strings.HasPrefix(string(body), "text/") {
			return mediaTypes{{body, stringSchema}}
		}
		return mediaTypes{{body, object{"type": "string", "format": "binary"}}}
	case oneOf:
		for _, each := range body {
			all = append(all, s.content(each)...)
		}
		return all
	}
	return mediaTypes{{"application/json", s.of(reflect.TypeOf(body))}}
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
		return stringSchema
	case t.Kind() == reflect.Bool:
		return object{"type": "boolean"}
	case value.CanInt() || value.CanUint():
		return integerSchema
	case value.CanFloat():
		return object{"type": "number"}
	case t.Kind() == reflect.Slice:
		return object{"type": "array", "items": s.of(t.Elem())}
	case t.Kind() == reflect.Map:
		return object{"type": "object", "additionalProperties": s.of(t.Elem())}
	}
	// A generic type is named by its argument and then itself, as StreamMessagePage is.
	name, argument, _ := strings.Cut(strings.TrimSuffix(t.Name(), "]"), "[")
	name = argument[strings.LastIndex(argument, ".")+1:] + name
	if s.named[name] == nil {
		s.addStruct(name, t)
	}
	return object{"$ref": "#/components/schemas/" + name}
}

func (s schemas) addStruct(name string, t reflect.Type) {
	properties := object{}
	schema := object{"type": "object", "properties": properties}
	s.named[name] = schema // before its fields, which may refer to it
	var required []string
	for _, field := range reflect.VisibleFields(t) {
		key, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		if key == "" || key == "-" {
			continue
		}
		properties[key] = s.of(field.Type)
		if !strings.Contains(options, "omit") && !slices.Contains(required, key) {
			required = append(required, key)
		}
	}
	if s.inRequest {
		required = requiredInRequests[t]
	}
	if len(required) > 0 {
		schema["required"] = required
	}
}
