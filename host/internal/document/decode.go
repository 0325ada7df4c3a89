package document

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"go.yaml.in/yaml/v3"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// maxNodes bounds a document once its aliases are expanded.
const maxNodes = 200_000

// Decode reads a document into the struct that v points to, by its yaml tags.
// Fields that the document leaves out, or sets to null, keep their values.
// Keys at the top that start with x- are passed over, so that they can hold anchors.
func Decode(data []byte, v any) error {
	root, err := parse(data)
	if err != nil || root == nil {
		return err
	}
	budget := maxNodes
	if err := checkExpansion(root, &budget, 0); err != nil {
		return err
	}
	return decode(root, reflect.ValueOf(v).Elem(), topLevel)
}

// topLevel is what errors call a document's root.
const topLevel = "the document"

func isExtension(key string) bool { return strings.HasPrefix(key, "x-") }

// Line, embedded in a struct, is set to the line on which the struct starts, so
// that later checks can name it.
type Line int

func (l *Line) setLine(number int) { *l = Line(number) }

// checkExpansion also ends aliases that contain themselves.
func checkExpansion(n *yaml.Node, budget *int, depth int) error {
	if *budget -= 1 + len(n.Value)/16; *budget < 0 {
		return errorAt(n, "the document expands to more than %d values", maxNodes)
	}
	if n.Kind == yaml.AliasNode {
		return checkExpansion(n.Alias, budget, depth)
	}
	if n.Kind != yaml.ScalarNode && depth >= wire.MaxDepth {
		return errorAt(n, "the document is nested more than %d deep", wire.MaxDepth)
	}
	for _, child := range n.Content {
		if err := checkExpansion(child, budget, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func decode(n *yaml.Node, v reflect.Value, name string) error {
	if n = resolve(n); isNull(n) {
		return nil
	}
	switch target := v.Addr().Interface().(type) {
	case *ignored:
		return nil
	case *wire.PluginConfig:
		return decodeConfig(n, target, name)
	case *wire.JobInput:
		return decodeInput(n, target)
	case interface{ setLine(int) }:
		target.setLine(n.Line)
	}
	switch {
	case IsSection(v):
		return decodeStruct(n, v, name)
	case v.Kind() == reflect.Map:
		return decodeMap(n, v, name)
	case v.Kind() == reflect.Slice:
		return decodeList(n, v, name)
	case n.Kind != yaml.ScalarNode:
		return errorAt(n, "%s must be a single value", name)
	}
	if err := Set(v, n.Value); err != nil {
		return errorAt(n, "%s: %.300v", name, err)
	}
	return nil
}

func decodeStruct(n *yaml.Node, v reflect.Value, name string) error {
	known := fields(v)
	err := eachPair(n, name, func(key, value *yaml.Node) error {
		field, isKnown := known[key.Value]
		switch {
		case isKnown:
			return decode(value, field, key.Value)
		case isExtension(key.Value) && name == topLevel:
			return nil
		case isExtension(key.Value):
			return errorAt(key, "unknown key %.80q; keys that start with x- belong at the top level", key.Value)
		}
		return errorAt(key, "unknown key %.80q%s", key.Value, suggest(key.Value, known))
	})
	if spec, ok := v.Addr().Interface().(describable); ok && err == nil {
		return spec.finish(n)
	}
	return err
}

func decodeMap(n *yaml.Node, v reflect.Value, name string) error {
	v.Set(reflect.MakeMap(v.Type()))
	return eachPair(n, name, func(key, value *yaml.Node) error {
		item := reflect.New(v.Type().Elem()).Elem()
		err := decode(value, item, key.Value)
		v.SetMapIndex(reflect.ValueOf(key.Value).Convert(v.Type().Key()), item)
		return err
	})
}

// decodeList passes over items that are left blank, except among a command's arguments, where each has its place.
func decodeList(n *yaml.Node, v reflect.Value, name string) error {
	if n.Kind != yaml.SequenceNode {
		return errorAt(n, "%s must be a list", name)
	}
	blank := slices.IndexFunc(n.Content, func(item *yaml.Node) bool { return isNull(resolve(item)) })
	if name == "args" && blank >= 0 {
		return errorAt(n.Content[blank],
			`an item of args is blank or null; put it in quotes, and write an empty one as ""`)
	}
	items := slices.DeleteFunc(slices.Clone(n.Content), isNull)
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		if err := decode(item, v.Index(i), "each of "+name); err != nil {
			return err
		}
	}
	return nil
}

// fields gives a struct's fields by their yaml tags.
func fields(v reflect.Value) map[string]reflect.Value {
	all := map[string]reflect.Value{}
	for field, value := range v.Fields() {
		if tag := field.Tag.Get("yaml"); tag == ",inline" {
			maps.Copy(all, fields(value))
		} else if tag != "" && tag != "-" {
			all[tag] = value
		}
	}
	return all
}

// eachPair visits each key of a mapping once: its own first, and then those
// that it takes from others with "<<".
func eachPair(n *yaml.Node, name string, visit func(key, value *yaml.Node) error) error {
	visited := map[string]bool{}
	var walk func(n *yaml.Node, name string) error
	walk = func(n *yaml.Node, name string) error {
		if n.Kind != yaml.MappingNode {
			return errorAt(n, "%s must be a mapping of keys to values", name)
		}
		var merged []*yaml.Node
		lines := map[string]int{}
		for pair := range slices.Chunk(n.Content, 2) {
			key, value := resolve(pair[0]), resolve(pair[1])
			if key.Kind != yaml.ScalarNode {
				return errorAt(key, "a key must be plain text")
			}
			if first, repeated := lines[key.Value]; repeated {
				return errorAt(pair[0], "the key %.80q was already given on line %d", key.Value, first)
			}
			lines[key.Value] = pair[0].Line
			switch {
			case key.Tag == "!!merge" && value.Kind == yaml.SequenceNode:
				merged = value.Content
			case key.Tag == "!!merge":
				merged = []*yaml.Node{value}
			case !visited[key.Value]:
				visited[key.Value] = true
				if err := visit(key, value); err != nil {
					return err
				}
			}
		}
		for _, other := range merged {
			if err := walk(resolve(other), "what << merges"); err != nil {
				return err
			}
		}
		return nil
	}
	return walk(n, name)
}

// suggest names the nearest known key that has an effect.
func suggest(key string, known map[string]reflect.Value) string {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(known)), func(name string) bool {
		return known[name].Type() == reflect.TypeFor[ignored]()
	})
	if len(names) == 0 {
		return ""
	}
	key = strings.ToLower(key[:min(len(key), 80)])
	return fmt.Sprintf("; did you mean %q?", slices.MinFunc(names, func(a, b string) int {
		return levenshtein.ComputeDistance(key, a) - levenshtein.ComputeDistance(key, b)
	}))
}
