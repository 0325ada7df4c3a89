package pool

import (
	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/sandbox"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// The reply to a job callback starts with one of these, so that its receipt tells which it was.
const (
	jobDone byte = iota
	jobMore
)

func jobReply(result sandbox.Result) ([]byte, error) {
	mark := jobDone
	if result.Status == abi.StatusMore {
		if mark = jobMore; len(result.Output) > abi.MaxCheckpointSize {
			return nil, wire.Errorf(wire.TooLarge, "the job's checkpoint has %d bytes; the limit is %s", len(result.Output), wire.Size(abi.MaxCheckpointSize))
		}
	}
	return append([]byte{mark}, result.Output...), nil
}

// SplitJobReply gives a job callback's output, and whether that is a checkpoint.
func SplitJobReply(reply []byte) (output []byte, more bool) { return reply[1:], reply[0] == jobMore }

// Lacks reports whether the pool's module is known not to export a callback.
func (p *Pool) Lacks(callback abi.Callback) bool {
	rel := p.useRelease(&p.current)
	if rel == nil {
		return false
	}
	defer rel.drop()
	return rel.module != nil && !rel.module.Exports(callback)
}
