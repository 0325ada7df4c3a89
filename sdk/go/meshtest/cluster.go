package meshtest

import (
	"cmp"

	"github.com/meshhost/meshhost/abi"
	meshhost "github.com/meshhost/meshhost/sdk/go"
)

// WorkRemaining asks once how much work the container has left.
func (h *Host) WorkRemaining() (int, error) {
	left, err := h.number(abi.WorkRemaining, nil, 0)
	return int(left), err
}

// Migrate runs what would run before the container moves to a node.
func (h *Host) Migrate(to meshhost.Node) error {
	_, _, err := h.run(abi.Migrate, "", "", abi.Marshal(&to))
	return err
}

// Expand runs what would run after a node joined.
func (h *Host) Expand(joined meshhost.Node) error {
	_, _, err := h.run(abi.Expand, "", "", abi.Marshal(&joined))
	return err
}

// ScheduleRecover gives the plugin's choice of node, or meshhost.AnyNode.
func (h *Host) ScheduleRecover(recovery meshhost.Recovery) (int64, error) {
	return h.number(abi.ScheduleRecover, abi.Marshal(&recovery), meshhost.AnyNode)
}

// Aggregate folds replies as after a fan-out of a method, if the plugin does that.
func (h *Host) Aggregate(method string, replies ...meshhost.Reply) (output string, folded bool, err error) {
	bytes, folded, err := h.run(abi.Aggregate, method, "", abi.Marshal(&abi.Replies{Items: replies}))
	return string(bytes), folded, err
}

func (h *Host) number(callback abi.Callback, input []byte, unhandled int64) (int64, error) {
	output, handled, err := h.run(callback, "", "", input)
	if !handled {
		return unhandled, err
	}
	var n abi.Number
	err = cmp.Or(err, abi.Unmarshal(output, &n))
	return n.Value, err
}
