package route

import "github.com/meshhost/meshhost/host/internal/wire"

// An attempt that its entry node has given up on may still be on its way: in the buffers of a broken
// connection, or at a node that relays it. If it arrived after its repeat had been answered, it could run
// although the caller was told otherwise, because a failure or a read stores no reply that would stop it.
//
// So an entry node sends its attempts in the order of their serials, and an owner takes them only in that
// order. The owner remembers the last serial only in memory, so it also refuses what was sent to an earlier
// run of itself.
// An attempt that goes to an earlier owner is stopped by the epoch, also if the container returns there.

// errOvertaken makes an entry node that still waits for the attempt repeat it. It does not say that
// nothing happened, since the owner can't tell a late attempt from a copy of one that has run.
var errOvertaken = wire.Errorf(wire.OutcomeUnknown, "the call reached its node too late to run")

// generations names the runs of the two nodes of an attempt. It travels as one number, which a node of
// peer protocol 1 only sends back. In a request from such a node, owner is 0.
type generations struct{ entry, owner uint32 }

// fromProtocol1 reports whether the entry node is one that sends its attempts in any order, and names no run of the owner.
func (g generations) fromProtocol1() bool { return g.owner == 0 }

func (g generations) encode() uint64 { return uint64(g.owner)<<32 | uint64(g.entry) }

func decodeGenerations(number uint64) generations {
	return generations{entry: uint32(number), owner: uint32(number >> 32)}
}

// position is the place of an attempt among those of its entry node, whose serials start again with each generation.
type position struct {
	generation uint32
	serial     uint64
}

func (p position) precedes(other position) bool {
	return p.generation < other.generation || p.generation == other.generation && p.serial < other.serial
}
