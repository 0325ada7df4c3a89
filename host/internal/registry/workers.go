package registry

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// poolCalls is how many of one pool's tasks run at a time.
	poolCalls = 32
	// MaxTaskSize bounds a request that submits or finishes a task, and a pool's reply to one.
	MaxTaskSize = 1 << 20
)

// listed is the pools that the table shows as agents.
type listed struct {
	sync.Mutex
	of  atomic.Pointer[control.Catalog]
	ids []string
}

// table gives the agents, with the pools that have skills among them.
func (s *Service) table() *agents {
	l := &s.listed
	if l.of.Load() == s.Control.Catalog() {
		return s.agents
	}
	l.Lock()
	defer l.Unlock()
	catalog, now, ids := s.Control.Catalog(), time.Now(), l.ids
	for name, record := range catalog.Pools {
		if id := poolPrefix + name; len(record.Spec.Skills) > 0 && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	l.ids = slices.DeleteFunc(ids, func(id string) bool {
		a, _ := s.agents.edit(id, now, func(a *agent) (*agent, error) { // a full table leaves it out
			record := catalog.Pools[strings.TrimPrefix(id, poolPrefix)]
			if record == nil || len(record.Spec.Skills) == 0 {
				return nil, nil
			} else if a == nil {
				a = &agent{Registered: now}
			}
			a.AgentInfo = wire.AgentInfo{ID: id, Hostname: "meshhost", Status: "online", Mode: "plugin"}
			a.Capabilities = wire.Capabilities{Skills: distinct(record.Spec.Skills), Mode: a.Mode}
			return a, nil
		})
		return a == nil
	})
	l.of.Store(catalog)
	return s.agents
}

// servePools keeps a worker on each pool that has skills.
func (s *Service) servePools(ctx context.Context) {
	s.sweep(ctx, s.hub.reclaim, sweep{Orphans: true})
	var workers sync.WaitGroup
	defer workers.Wait()
	for running := map[string]context.CancelFunc{}; ctx.Err() == nil; {
		catalog, kept := s.Control.Catalog(), map[string]context.CancelFunc{}
		for name, record := range catalog.Pools {
			key := fmt.Sprintf("%s %q", record.ID, record.Spec.Skills)
			if len(record.Spec.Skills) == 0 {
				continue
			} else if kept[key] = running[key]; kept[key] == nil {
				claiming, stop := context.WithCancel(ctx)
				kept[key] = stop
				workers.Go(func() { s.work(ctx, claiming, name, distinct(record.Spec.Skills)) })
			}
			delete(running, key)
		}
		for _, stop := range running {
			stop()
		}
		running = kept
		select {
		case <-catalog.Replaced():
		case <-ctx.Done():
		}
	}
}

// work claims a pool's tasks until claiming ends, and runs them until ctx does.
func (s *Service) work(ctx, claiming context.Context, name string, skills []string) {
	self := &agent{}
	self.ID, self.Capabilities.Skills = poolPrefix+name, skills
	var calls sync.WaitGroup
	defer calls.Wait()
	for busy := make(chan struct{}, poolCalls); claiming.Err() == nil; {
		select {
		case busy <- struct{}{}:
			<-busy
		case <-claiming.Done():
			return
		}
		c := claim{Agent: self.ID, Queues: queuesOf(self), Limit: poolCalls - len(busy)}
		wake, leave := s.hints.await(c.Queues)
		tasks := s.claim(claiming, c, time.Hour)
		if len(tasks) == 0 {
			select {
			case <-wake:
			case <-claiming.Done():
			}
		}
		leave()
		for _, task := range tasks {
			busy <- struct{}{}
			calls.Go(func() {
				defer func() { <-busy }()
				s.perform(ctx, name, skills, task)
			})
		}
	}
}

// perform may run more than once for a task, and its call takes effect once.
func (s *Service) perform(ctx context.Context, name string, skills []string, task wire.Task) {
	expires := wire.FromSeconds(task.CreatedAt + float64(*task.TTL))
	ctx, cancel := context.WithTimeout(ctx, expires.Sub(s.Router.Pools.Now()))
	defer cancel()
	outcome := wire.Outcome{State: wire.TaskFailed, Error: fmt.Sprintf("pool %s has no skill %q", name, task.Skill)}
	if slices.Contains(skills, task.Skill) && !s.hub.Retry(ctx, "running a task", func() (err error) {
		outcome, err = s.call(ctx, name, task)
		return err
	}) {
		return
	}
	s.hub.Retry(ctx, "finishing a task", func() error {
		finished := update{ID: task.ID, TaskUpdate: wire.TaskUpdate{Outcome: outcome, AgentID: task.Assignee}}
		return passing(s.update(system.OnBehalfOf(ctx, name), finished))
	})
}

// passing gives err if another try may do better.
func passing(err error) error {
	if slices.Contains([]wire.Code{wire.Unavailable, wire.Overloaded, wire.OutcomeUnknown, wire.DiskFull}, wire.CodeOf(err)) {
		return err
	}
	return nil
}

func (s *Service) call(ctx context.Context, name string, task wire.Task) (wire.Outcome, error) {
	call := pool.Call{Method: task.Skill, Key: task.Key, ID: "task " + task.ID, Input: task.Payload}
	if text := ""; json.Unmarshal(task.Payload, &text) == nil {
		call.Input = []byte(text)
	}
	var answer route.Answer
	p, err := s.Router.Pools.FindPool(ctx, name)
	if err == nil {
		answer, err = s.Router.Call(ctx, p, route.To{}, call)
	}
	switch {
	case err != nil:
		return wire.Outcome{State: wire.TaskFailed, Error: err.Error()}, passing(err)
	case len(answer.Output) > MaxTaskSize:
		return wire.Outcome{State: wire.TaskFailed, Error: fmt.Sprintf("the call ran, but its reply is over the limit of %s", wire.Size(MaxTaskSize))}, nil
	case !utf8.Valid(answer.Output):
		return wire.Outcome{State: wire.TaskCompleted, ResultBase64: answer.Output}, nil
	}
	return wire.Outcome{State: wire.TaskCompleted, Result: string(answer.Output)}, nil
}
