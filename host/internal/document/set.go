package document

import (
	"encoding"
	"fmt"
	"reflect"
	"strconv"
	"strings"
)

// IsSection reports whether v is a struct that is written as a mapping of its fields.
func IsSection(v reflect.Value) bool {
	_, isText := v.Addr().Interface().(encoding.TextUnmarshaler)
	return v.Kind() == reflect.Struct && !isText
}

// Set gives a field the value that text spells, in a file, a flag or a variable.
// A list is written as "a,b" and a map as "a=1,b=2".
func Set(v reflect.Value, text string) error {
	if target, ok := v.Addr().Interface().(encoding.TextUnmarshaler); ok {
		return target.UnmarshalText([]byte(strings.TrimSpace(text)))
	}
	switch kind := v.Kind(); {
	case kind == reflect.String:
		v.SetString(text)
	case kind == reflect.Bool:
		return setBool(v, text)
	case v.CanInt():
		number, err := strconv.ParseInt(strings.TrimSpace(text), 10, v.Type().Bits())
		if err != nil {
			return fmt.Errorf("%.80q is not a whole number that fits in %d bits", text, v.Type().Bits())
		}
		v.SetInt(number)
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return Set(v.Elem(), text)
	case kind == reflect.Slice:
		return setList(v, text)
	case kind == reflect.Map:
		return setMap(v, text)
	default:
		return fmt.Errorf("a %s can't be set from text", v.Type())
	}
	return nil
}

func setBool(v reflect.Value, text string) error {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "yes", "on", "1":
		v.SetBool(true)
	case "false", "no", "off", "0":
		v.SetBool(false)
	default:
		return fmt.Errorf("%.80q is neither true nor false", text)
	}
	return nil
}

func setList(v reflect.Value, text string) error {
	items := splitItems(text)
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		if err := Set(v.Index(i), item); err != nil {
			return err
		}
	}
	return nil
}

func setMap(v reflect.Value, text string) error {
	v.Set(reflect.MakeMap(v.Type()))
	for _, pair := range splitItems(text) {
		key, value, found := strings.Cut(pair, "=")
		if key = strings.TrimSpace(key); !found || key == "" {
			return fmt.Errorf("%.80q is not KEY=VALUE", pair)
		}
		item := reflect.New(v.Type().Elem()).Elem()
		if err := Set(item, strings.TrimSpace(value)); err != nil {
			return err
		}
		v.SetMapIndex(reflect.ValueOf(key).Convert(v.Type().Key()), item)
	}
	return nil
}

func splitItems(text string) (items []string) {
	for item := range strings.SplitSeq(text, ",") {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}
