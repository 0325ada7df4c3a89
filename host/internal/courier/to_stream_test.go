package courier

import (
	"reflect"
	"testing"

	"github.com/meshhost/meshhost/host/internal/dag"
)

func TestAPlanReadsBackAsItWasWritten(t *testing.T) {
	parents := []dag.Ref{{Author: "1.0/0", Lamport: 7}}
	for _, want := range []plan{{parents: parents}, {parents: parents, securedOn: 2}, {upTo: 9, sender: 3, lamport: 8, parents: parents}} {
		if got, err := decodePlan(want.encode()); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v reads as %+v, %v", want, got, err)
		}
	}
}
