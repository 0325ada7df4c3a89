package document

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"go.yaml.in/yaml/v3"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// parse gives a document's root, or nil for an empty one.
func parse(data []byte) (*yaml.Node, error) {
	text, err := cleanText(data)
	if err != nil {
		return nil, err
	}
	// Some JSON is not YAML: tabs for indenting, and the escapes \/ and \ud83d.
	if json.Valid(text) {
		p := jsonParser{decoder: json.NewDecoder(bytes.NewReader(text)), text: text, line: 1}
		p.decoder.UseNumber()
		return p.node(), nil
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	var root *yaml.Node
	for {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return root, nil
		} else if err != nil {
			return nil, syntaxError(text, err)
		}
		if next := document.Content[0]; isNull(next) {
			continue
		} else if root != nil {
			return nil, errorAt(next, "a second document starts here; the file may hold only one")
		}
		root = document.Content[0]
		if err := findSlips(text, root); err != nil {
			return nil, err
		}
	}
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

func errorAt(n *yaml.Node, format string, args ...any) error {
	return wire.Errorf(wire.Invalid, "line %d: %s", n.Line, fmt.Sprintf(format, args...))
}

// jsonParser turns valid JSON into YAML's nodes.
type jsonParser struct {
	decoder      *json.Decoder
	text         []byte
	line, offset int
}

func (p *jsonParser) node() *yaml.Node {
	token, _ := p.decoder.Token() // the text is known to be valid
	end := int(p.decoder.InputOffset())
	p.line += bytes.Count(p.text[p.offset:end], []byte("\n"))
	p.offset = end
	n := &yaml.Node{Kind: yaml.ScalarNode, Line: p.line, Value: fmt.Sprint(token)}
	switch token := token.(type) {
	case nil:
		n.Value = "null"
	case string:
		n.Tag = "!!str"
	case json.Number:
		n.Tag = "!!float"
	case json.Delim:
		n.Kind, n.Value = yaml.SequenceNode, ""
		if token == '{' {
			n.Kind = yaml.MappingNode
		}
		for p.decoder.More() {
			n.Content = append(n.Content, p.node())
		}
		_, _ = p.decoder.Token()
	}
	return n
}
