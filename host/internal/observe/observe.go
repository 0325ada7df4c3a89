// Package observe gathers from all nodes what each knows only of itself.
package observe

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/metrics"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	activityRequest = peer.Request[struct{}, wire.NodeActivity]("activity")
	trialRequest    = peer.Request[control.Code, pool.Trial]("trial")
	logsRequest     = peer.Request[logQuery, []wire.LogLine]("logs")
	// patience is how long a node has to answer before it is left out.
	patience = 2 * time.Second
)

// Service is one node's part.
type Service struct {
	mesh    *peer.Mesh
	control control.Group
	pools   *pool.Runtime
}

// New makes a Service, which answers the other nodes'.
func New(mesh *peer.Mesh, group control.Group, pools *pool.Runtime) *Service {
	s := &Service{mesh, group, pools}
	activityRequest.Handle(mesh, s.activity)
	logsRequest.Handle(mesh, s.logs)
	usageRequest.Handle(mesh, s.usageHere)
	trialRequest.Handle(mesh, func(_ context.Context, _ peer.Identity, code control.Code) (pool.Trial, error) {
		return pools.Trial(code), nil
	})
	return s
}

// gather passes got, one at a time, the answer of each node that gives one.
func gather[In, Out any](ctx context.Context, s *Service, request peer.Request[In, Out], in In, got func(node uint64, out Out)) {
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, m := range s.control.Catalog().Present() {
		if m.ID == s.mesh.Self().Node || s.mesh.Linked(m.ID) {
			asking.Go(func() {
				if out, err := request.Ask(ctx, s.mesh, m.ID, in); err == nil {
					mu.Lock()
					defer mu.Unlock()
					got(m.ID, out)
				}
			})
		}
	}
	asking.Wait()
}

func (s *Service) activity(context.Context, peer.Identity, struct{}) (wire.NodeActivity, error) {
	out := wire.NodeActivity{Node: s.mesh.Self().Node, Generation: s.mesh.Self().Generation, Pools: map[string]wire.Timing{}}
	for p := range s.pools.All() {
		if !control.IsSystem(p.Name()) {
			out.Pools[p.Name()] = p.Calls.Read()
		}
	}
	return out, nil
}

// Activity gives every node's counts of calls.
func (s *Service) Activity(ctx context.Context) wire.Activity {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	all := wire.Activity{Bounds: metrics.Bounds[:], Nodes: []wire.NodeActivity{}}
	gather(ctx, s, activityRequest, struct{}{}, func(_ uint64, out wire.NodeActivity) { all.Nodes = append(all.Nodes, out) })
	slices.SortFunc(all.Nodes, func(a, b wire.NodeActivity) int { return cmp.Compare(a.Node, b.Node) })
	return all
}

// Trial sums every node's counts for a staged version.
func (s *Service) Trial(ctx context.Context, code control.Code) (all pool.Trial) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	gather(ctx, s, trialRequest, code, func(_ uint64, t pool.Trial) { all = pool.Trial{Runs: all.Runs + t.Runs, Faults: all.Faults + t.Faults} })
	return all
}

type logQuery struct {
	Pool string
	// After has the last line that was read of each node. Without it, the last lines are wanted.
	After map[uint64]uint64
	Limit int
	Wait  time.Duration
}

func (s *Service) logs(ctx context.Context, _ peer.Identity, q logQuery) ([]wire.LogLine, error) {
	p, err := s.pools.Pool(q.Pool)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, q.Wait)
	defer cancel()
	if q.After == nil {
		return p.Logs(ctx, 0, q.Limit), nil
	}
	return p.Logs(ctx, max(q.After[s.mesh.Self().Node], 1), q.Limit), nil
}

// Logs gives a pool's lines from all nodes, by time: the last ones, or up to limit of
// each node's past a cursor. If there are none it waits for some.
func (s *Service) Logs(ctx context.Context, name, cursor string, limit int, wait time.Duration) (wire.LogPage, error) {
	q, reached := logQuery{Pool: name, Limit: limit, Wait: wait}, map[uint64]uint64{}
	for part := range strings.FieldsFuncSeq(cursor, func(r rune) bool { return r == ',' }) {
		var node, seq uint64
		if _, err := fmt.Sscanf(part, "%d:%d", &node, &seq); err != nil || len(reached) > control.MaxNodeID {
			return wire.LogPage{}, wire.Errorf(wire.Invalid, "cursor is %.60q; pass the one of the last reply", cursor)
		}
		reached[node] = seq
	}
	if cursor != "" {
		q.After = maps.Clone(reached)
	}
	ctx, cancel := context.WithTimeout(ctx, wait+patience)
	defer cancel()
	page := wire.LogPage{Lines: []wire.LogLine{}}
	gather(ctx, s, logsRequest, q, func(node uint64, lines []wire.LogLine) {
		for _, line := range lines {
			line.Node, reached[node] = node, line.Seq
			page.Lines = append(page.Lines, line)
		}
		if len(lines) > 0 && wait > 0 { // the others have a moment to add theirs
			time.AfterFunc(50*time.Millisecond, cancel)
		}
	})
	slices.SortStableFunc(page.Lines, func(a, b wire.LogLine) int { return a.Time.Compare(b.Time) })
	if cursor == "" {
		page.Lines = page.Lines[max(len(page.Lines)-limit, 0):]
	}
	parts := []string{}
	for _, m := range s.control.Catalog().Present() {
		parts = append(parts, fmt.Sprintf("%d:%d", m.ID, reached[m.ID]))
	}
	page.Cursor = strings.Join(parts, ",")
	return page, nil
}
