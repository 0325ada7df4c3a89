package document

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"reflect"
	"strings"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// DecodeJSON reads one JSON value by v's json tags, in any encoding that Decode
// takes. With strict, a field that v lacks is an error.
func DecodeJSON(data []byte, v any, strict bool) error {
	text, err := ToUTF8(data)
	if err != nil {
		return err
	}
	return decodeJSON(text, v, strict)
}

func decodeJSON(text []byte, v any, strict bool) (err error) {
	if err := wire.CheckDepth(text); err != nil {
		return err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	if strict {
		decoder.DisallowUnknownFields()
	}
	if err = decoder.Decode(v); err == nil && len(bytes.TrimSpace(text[decoder.InputOffset():])) > 0 {
		err = errors.New("there is more after the value")
	}
	mismatch, mistyped := errors.AsType[*json.UnmarshalTypeError](err)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, io.EOF):
		return wire.Errorf(wire.Invalid, "the body is empty; send a JSON object")
	case mistyped && mismatch.Field == "":
		return wire.Errorf(wire.Invalid, "the body must be %s, not %.40s", describeType(mismatch.Type), mismatch.Value)
	case mistyped:
		return wire.Errorf(wire.Invalid, "%s must be %s, not %.40s", mismatch.Field[strings.LastIndex(mismatch.Field, ".")+1:], describeType(mismatch.Type), mismatch.Value)
	}
	return wire.Errorf(wire.Invalid, "the JSON is malformed: %.200s", strings.TrimPrefix(err.Error(), "json: "))
}

func describeType(t reflect.Type) string {
	switch v := reflect.New(t).Elem(); {
	case v.CanUint():
		return "a whole number from 0"
	case v.CanInt() && t.PkgPath() == "":
		return "a whole number"
	case v.CanFloat():
		return "a number"
	case t.Kind() == reflect.Bool:
		return "true or false"
	case t.Kind() == reflect.Struct || t.Kind() == reflect.Map:
		return "an object"
	case t.Kind() == reflect.Slice && t.Elem().Kind() != reflect.Uint8:
		return "a list"
	}
	return "a string"
}
