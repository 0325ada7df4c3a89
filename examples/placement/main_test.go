package main

import (
	"testing"

	"github.com/meshhost/meshhost/abi"
	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/meshtest"
)

func TestPrefersTheLeastLoadedNodeWithTheLabel(t *testing.T) {
	node := func(id, load int64, zone string) meshhost.Node {
		return meshhost.Node{ID: id, Load: load, Labels: []abi.Pair{{Key: "zone", Value: []byte(zone)}}}
	}
	recovery := meshhost.Recovery{Candidates: []meshhost.Node{node(1, 0, "a"), node(2, 7, "b"), node(3, 4, "b"), {ID: 4}}}
	host := meshtest.New()
	for prefer, want := range map[string]int64{"zone=a": 1, "zone=b": 3, "zone=c": meshhost.AnyNode, "rack=": meshhost.AnyNode} {
		host.Config["prefer"] = prefer
		if got, err := host.ScheduleRecover(recovery); got != want || err != nil {
			t.Errorf("%s gave %d, %v", prefer, got, err)
		}
	}
	host.Config["prefer"] = "zone"
	if _, err := host.ScheduleRecover(recovery); err == nil {
		t.Error("a preference without a value was taken")
	}
}
