package document

import (
	"bytes"
	"encoding/json"

	"go.yaml.in/yaml/v3"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Pool is a pool's spec as users write it. It takes the other fields of a
// pool's description too, so that one can be fetched, edited and sent back.
type Pool struct {
	Line
	wire.PoolSpec `yaml:",inline"`
	Name          string `yaml:"name"`

	ID        ignored `yaml:"id"`
	Version   ignored `yaml:"version"`
	Digest    ignored `yaml:"digest"`
	Placement ignored `yaml:"placement"`
	Instances ignored `yaml:"instances"`
	Metrics   ignored `yaml:"metrics"`
	Staged    ignored `yaml:"staged"`
	Warnings  ignored `yaml:"warnings"`

	StoredBytes ignored `yaml:"stored_bytes"`
	Backlog     ignored `yaml:"backlog"`
	DeadLetters ignored `yaml:"dead_letters"`
	Partial     ignored `yaml:"partial"`
}

func (*Pool) finish(mapping *yaml.Node) error {
	isDescription := hasKey(mapping, func(key string, value *yaml.Node) bool {
		return key == "id" || key == "digest" || key == "stored_bytes" ||
			key == "placement" && value.Kind == yaml.SequenceNode
	})
	if isDescription {
		return nil
	}
	return refuseStatus(mapping, map[string]string{
		"version":      "to pin a version, write module: NAME@VERSION",
		"instances":    "did you mean containers?",
		"placement":    "did you mean placement_module?",
		"backlog":      "did you mean backlog under limits?",
		"dead_letters": "retry says when a message becomes one",
		"staged":       "stage a version with: meshhost module load --stage",
		"metrics":      "remove it",
	})
}

// DecodePool reads a pool's spec.
func DecodePool(data []byte) (wire.PoolSpec, error) {
	var pool Pool
	if err := Decode(data, &pool); err != nil {
		return wire.PoolSpec{}, err
	}
	return pool.PoolSpec, nil
}

// decodeConfig keeps each scalar as it was written, and gives the rest as JSON.
func decodeConfig(n *yaml.Node, target *wire.PluginConfig, name string) error {
	config := wire.PluginConfig{}
	*target = config
	return eachPair(n, name, func(key, value *yaml.Node) error {
		switch {
		case isNull(value):
			config[key.Value] = ""
		case value.Kind == yaml.ScalarNode:
			config[key.Value] = value.Value
		default:
			var text bytes.Buffer
			if err := writeJSON(&text, value); err != nil {
				return err
			}
			config[key.Value] = text.String()
		}
		return nil
	})
}

// writeJSON keeps the order of keys and every digit of a number.
func writeJSON(out *bytes.Buffer, n *yaml.Node) error {
	separator := ""
	separate := func() {
		out.WriteString(separator)
		separator = ","
	}
	switch n = resolve(n); n.Kind {
	case yaml.MappingNode:
		out.WriteByte('{')
		defer out.WriteByte('}')
		return eachPair(n, "this value", func(key, value *yaml.Node) error {
			separate()
			writeValue(out, key.Value)
			out.WriteByte(':')
			return writeJSON(out, value)
		})
	case yaml.SequenceNode:
		out.WriteByte('[')
		defer out.WriteByte(']')
		for _, item := range n.Content {
			separate()
			if err := writeJSON(out, item); err != nil {
				return err
			}
		}
	default:
		writeValue(out, scalarValue(n))
	}
	return nil
}

// scalarValue leaves as text what JSON has no spelling for, such as 007 or a date.
func scalarValue(n *yaml.Node) any {
	var truth bool
	switch tag := n.ShortTag(); {
	case tag == "!!null":
		return nil
	case tag == "!!bool" && n.Decode(&truth) == nil:
		return truth
	case (tag == "!!int" || tag == "!!float") && json.Valid([]byte(n.Value)):
		return json.RawMessage(n.Value)
	}
	return n.Value
}

func writeValue(out *bytes.Buffer, value any) {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value)   // text, a boolean, nil or valid JSON can't fail
	out.Truncate(out.Len() - 1) // the encoder's line end
}
