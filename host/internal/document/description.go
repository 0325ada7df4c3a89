package document

import (
	"go.yaml.in/yaml/v3"
)

// A description is what a node replies for a pool or a job: the spec, and fields that tell how it stands. Those are
// passed over when a description is sent back. In a spec that was written by hand some of them look like settings,
// and passing over them would leave the writer believing that they apply.

// ignored takes any value and keeps none.
type ignored struct{}

// describable is a spec that takes a description too.
type describable interface {
	// finish runs once the mapping has been decoded.
	finish(mapping *yaml.Node) error
}

// hasKey reports whether a mapping has a key that test accepts.
func hasKey(mapping *yaml.Node, test func(key string, value *yaml.Node) bool) (found bool) {
	// The mapping has been decoded, so visiting it can't fail.
	_ = eachPair(mapping, "", func(key, value *yaml.Node) error {
		found = found || test(key.Value, value)
		return nil
	})
	return found
}

// refuseStatus refuses the keys that remedies lists.
func refuseStatus(mapping *yaml.Node, remedies map[string]string) error {
	return eachPair(mapping, "", func(key, value *yaml.Node) error {
		if remedy, listed := remedies[key.Value]; listed && !isNull(value) {
			return errorAt(key, "%s is reported by the node and can't be set; %s", key.Value, remedy)
		}
		return nil
	})
}
