package route

import (
	"strconv"
	"strings"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Mode is a way to pick containers.
type Mode string

// The modes. ByKey is direct_hash with the hash of the call's key.
const (
	ByKey      Mode = ""
	Local      Mode = "local"
	Dynamic    Mode = "dynamic"
	Broadcast  Mode = "broadcast"
	DirectID   Mode = "direct_id"
	DirectHash Mode = "direct_hash"
	Range      Mode = "range"
	Physical   Mode = "physical"
)

// To is a parsed ?to=.
type To struct {
	Mode Mode
	// N is the id, hash, node or offset, and Count the length of a range.
	N, Count uint64
}

var arguments = map[Mode]int{ByKey: 0, Local: 0, Dynamic: 0, Broadcast: 0, DirectID: 1, DirectHash: 1, Physical: 1, Range: 2}

// Parse reads a ?to=.
func Parse(text string) (To, error) {
	if text == "" {
		return To{}, nil
	}
	parts := strings.SplitN(text, ":", 4)
	to := To{Mode: Mode(parts[0])}
	count, valid := arguments[to.Mode]
	valid = valid && len(parts) == 1+count
	for i := 0; valid && i < count; i++ {
		var err error
		*[...]*uint64{&to.N, &to.Count}[i], err = strconv.ParseUint(parts[1+i], 10, 64)
		valid = err == nil
	}
	if !valid {
		return To{}, wire.Errorf(wire.Invalid,
			"to is %.60q; write local, dynamic, broadcast, direct_id:N, direct_hash:N, range:OFFSET:COUNT or physical:N, with whole numbers from 0", text)
	}
	return to, nil
}

// layout is what resolving needs to know of a pool.
type layout struct {
	containers int
	owner      func(container int) uint64
}

// span is the containers that a call goes to.
type span struct {
	first, count int
	fanOut       bool
	// node, unless 0, is the only one on which the call may start.
	node uint64
}

// resolve picks a call's containers. keyed is the container of its key.
func (to To) resolve(l layout, self uint64, keyed int) (span, error) {
	all := uint64(l.containers)
	switch to.Mode {
	case DirectHash:
		return span{first: int(to.N % all), count: 1}, nil
	case DirectID:
		if to.N >= all {
			return span{}, wire.Errorf(wire.Invalid, "there is no container %d; the pool's go from 0 to %d", to.N, all-1)
		}
		return span{first: int(to.N), count: 1}, nil
	case Broadcast:
		return span{count: l.containers, fanOut: true}, nil
	case Range:
		if to.Count == 0 || to.N >= all || to.Count > all-to.N {
			return span{}, wire.Errorf(wire.Invalid, "range:%d:%d is empty or goes past the pool's containers, 0 to %d", to.N, to.Count, all-1)
		}
		return span{first: int(to.N), count: int(to.Count), fanOut: true}, nil
	case Local:
		return l.firstOn(self)
	case Physical:
		return l.firstOn(to.N)
	case Dynamic:
		if local, err := l.firstOn(self); err == nil {
			return span{first: local.first, count: 1}, nil
		}
	}
	return span{first: keyed, count: 1}, nil
}

func (l layout) firstOn(node uint64) (span, error) {
	for number := range l.containers {
		if l.owner(number) == node && node != 0 {
			return span{first: number, count: 1, node: node}, nil
		}
	}
	return span{}, wire.Errorf(wire.NotFound, "node %d owns no container of this pool", node)
}

// neighbourhoods splits a span into chunks of at most size containers that share an owner.
func (l layout) neighbourhoods(s span, size int) (chunks [][]int) {
	open := map[uint64]int{}
	for number := s.first; number < s.first+s.count; number++ {
		node := l.owner(number)
		if i, found := open[node]; !found || len(chunks[i]) == size {
			open[node], chunks = len(chunks), append(chunks, nil)
		}
		chunks[open[node]] = append(chunks[open[node]], number)
	}
	return chunks
}
