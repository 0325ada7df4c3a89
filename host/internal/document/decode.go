package document

import (
	"encoding"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
	"go.yaml.in/yaml/v3"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxNodes bounds a document once its aliases are expanded.
const maxNodes = 200_000

// Decode reads a document into the struct that v points to, by its yaml tags.
// Fields that the document leaves out, or sets to null, keep their values.
func Decode(data []byte, v any) error {
	root, err := parse(data)
	if err != nil || root == nil {
		return err
	}
	budget := maxNodes
	if err := checkExpansion(root, &budget, 0); err != nil {
		return err
	}
	return decode(root, reflect.ValueOf(v).Elem(), "the document")
}

// Ignored takes any value and keeps none.
type Ignored struct{}

// Unsupported is a key of the interface that this release takes only when empty.
type Unsupported struct{}

// Pool is a pool's spec as users write it. It takes the other fields of a
// pool's description too, so that one can be fetched, edited and sent back.
type Pool struct {
	wire.PoolSpec `yaml:",inline"`
	Name          string `yaml:"name"`

	Allow     Unsupported `yaml:"allow"`
	Skills    Unsupported `yaml:"skills"`
	Subscribe Unsupported `yaml:"subscribe"`

	ID        Ignored `yaml:"id"`
	Version   Ignored `yaml:"version"`
	Digest    Ignored `yaml:"digest"`
	Placement Ignored `yaml:"placement"`
	Instances Ignored `yaml:"instances"`
	Metrics   Ignored `yaml:"metrics"`
	Warnings  Ignored `yaml:"warnings"`
}

// DecodePool reads a pool's spec.
func DecodePool(data []byte) (wire.PoolSpec, error) {
	var pool Pool
	err := Decode(data, &pool)
	return pool.PoolSpec, err
}

// checkExpansion also ends aliases that contain themselves.
func checkExpansion(n *yaml.Node, budget *int, depth int) error {
	*budget -= 1 + len(n.Value)/16
	if *budget < 0 || depth > 64 {
		return wire.Errorf(wire.TooLarge, "line %d: the document is nested too deeply or expands to more than %d values", n.Line, maxNodes)
	}
	if n.Kind == yaml.AliasNode {
		return checkExpansion(n.Alias, budget, depth+1)
	}
	for _, child := range n.Content {
		if err := checkExpansion(child, budget, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func decode(n *yaml.Node, v reflect.Value, name string) error {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if isNull(n) {
		return nil
	}
	switch target := v.Addr().Interface().(type) {
	case *Ignored:
		return nil
	case *Unsupported:
		if len(n.Content) > 0 || n.Value != "" {
			return errorAt(n, "%s is not supported by this release", name)
		}
		return nil
	case *wire.PluginConfig:
		*target = wire.PluginConfig{}
		return eachPair(n, name, func(key, value *yaml.Node) (err error) {
			(*target)[key.Value], err = configText(value)
			return err
		})
	}
	switch v.Kind() {
	case reflect.Struct:
		fields := Fields(v)
		return eachPair(n, name, func(key, value *yaml.Node) error {
			if field, known := fields[key.Value]; known {
				return decode(value, field, key.Value)
			}
			return errorAt(key, "unknown key %.80q; did you mean %q?", key.Value, nearest(key.Value, fields))
		})
	case reflect.Slice:
		if n.Kind != yaml.SequenceNode {
			return errorAt(n, "%s must be a list", name)
		}
		v.Set(reflect.MakeSlice(v.Type(), len(n.Content), len(n.Content)))
		for i, item := range n.Content {
			if err := decode(item, v.Index(i), "each of "+name); err != nil {
				return err
			}
		}
		return nil
	}
	if n.Kind != yaml.ScalarNode {
		return errorAt(n, "%s must be a single value", name)
	}
	if err := Set(v, n.Value); err != nil {
		return errorAt(n, "%s: %v", name, err)
	}
	return nil
}

// Fields gives a struct's fields by their yaml tags.
func Fields(v reflect.Value) map[string]reflect.Value {
	fields := map[string]reflect.Value{}
	for field, value := range v.Fields() {
		if tag := field.Tag.Get("yaml"); tag == ",inline" {
			maps.Copy(fields, Fields(value))
		} else if tag != "" {
			fields[tag] = value
		}
	}
	return fields
}

// Set gives a field the value that text spells, in a file, a flag or a variable.
func Set(v reflect.Value, text string) error {
	switch target := v.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		return target.UnmarshalText([]byte(text))
	case *string:
		*target = text
	case *int:
		number, err := strconv.Atoi(strings.TrimSpace(text))
		if err != nil {
			return fmt.Errorf("%.80q is not a whole number", text)
		}
		*target = number
	case *bool:
		word := strings.ToLower(strings.TrimSpace(text))
		if *target = slices.Contains([]string{"true", "yes", "on", "1"}, word); !*target && !slices.Contains([]string{"false", "no", "off", "0"}, word) {
			return fmt.Errorf("%.80q is neither true nor false", text)
		}
	default:
		return fmt.Errorf("a %s can't be set from text", v.Type())
	}
	return nil
}

func eachPair(n *yaml.Node, name string, visit func(key, value *yaml.Node) error) error {
	if n.Kind != yaml.MappingNode {
		return errorAt(n, "%s must be a mapping of keys to values", name)
	}
	lines := map[string]int{}
	for pair := range slices.Chunk(n.Content, 2) {
		key := pair[0]
		if key.Kind != yaml.ScalarNode || key.Tag == "!!merge" {
			return errorAt(key, "a key must be plain text")
		}
		if first, repeated := lines[key.Value]; repeated {
			return errorAt(key, "the key %.80q was already given on line %d", key.Value, first)
		}
		lines[key.Value] = key.Line
		if err := visit(key, pair[1]); err != nil {
			return err
		}
	}
	return nil
}

func nearest(key string, fields map[string]reflect.Value) string {
	key = strings.ToLower(key[:min(len(key), 80)])
	return slices.MinFunc(slices.Sorted(maps.Keys(fields)), func(a, b string) int {
		return levenshtein.ComputeDistance(key, a) - levenshtein.ComputeDistance(key, b)
	})
}

// configText keeps a scalar as it was written, and gives the rest as JSON.
func configText(n *yaml.Node) (string, error) {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if isNull(n) {
		return "", nil
	} else if n.Kind == yaml.ScalarNode {
		return n.Value, nil
	}
	var value any
	var text []byte
	err := n.Decode(&value)
	if err == nil {
		text, err = json.Marshal(value)
	}
	if err != nil {
		return "", errorAt(n, "this config value can't be written as JSON: %v", err)
	}
	return string(text), nil
}
