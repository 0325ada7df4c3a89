package testkit

import (
	"maps"
	"slices"

	"github.com/anishathalye/porcupine"
)

// Addition is the input of a call of wasmtest.Tally. Its output is the count, or Unknown.
type Addition struct{ Container, Amount int }

// Unknown is the output of a call that may or may not have run.
const Unknown = -1

// Tallies is the model by which histories of those calls are checked.
var Tallies = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := map[int][]porcupine.Operation{}
		for _, op := range history {
			container := op.Input.(Addition).Container
			parts[container] = append(parts[container], op)
		}
		return slices.Collect(maps.Values(parts))
	},
	Init: func() any { return 0 },
	Step: func(state, input, output any) (bool, any) {
		next := state.(int) + input.(Addition).Amount
		return output == Unknown || output == next, next
	},
}
