package registry

import (
	"cmp"
	"context"
	"math/rand/v2"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	maxTTL = 7 * 24 * 60 * 60
	// defaultClaim is the most tasks in the reply to a heartbeat that names no number.
	defaultClaim = 100
	// MaxWait bounds a long poll, and maxWaiters how many a node has.
	MaxWait    = time.Minute
	maxWaiters = 20_000
	// claimPatience is how long a heartbeat waits for the hub before it is answered without tasks.
	claimPatience = 2 * time.Second
)

// Submit stores a task, and gives its id. A repeat under the same idempotency key gives the same.
func (s *Service) Submit(ctx context.Context, spec wire.TaskSpec, idempotencyKey string) (string, error) {
	if spec.TTL == nil {
		spec.TTL = new(max(int64(time.Duration(s.TaskTTL).Seconds()), 1))
	}
	switch {
	case spec.Skill == "" && spec.Target == "":
		return "", wire.Errorf(wire.Invalid, "a task needs a skill or a target_agent_id")
	case *spec.TTL < 1 || *spec.TTL > maxTTL:
		return "", wire.Errorf(wire.Invalid, "ttl is %d; it must be from 1 to %d seconds", *spec.TTL, maxTTL)
	case len(spec.Key) > abi.MaxCallKeySize:
		return "", wire.Errorf(wire.TooLarge, "key has %d bytes; the limit is %d", len(spec.Key), abi.MaxCallKeySize)
	}
	for kind, name := range map[string]string{"a skill": spec.Skill, "a target agent": spec.Target, "a source agent": spec.Source} {
		if err := wire.CheckLabel(kind, name); name != "" && err != nil {
			return "", err
		}
	}
	done, err := s.hub.submit(system.WithID(ctx, idempotencyKey), spec)
	s.raise(done.Raised)
	return done.ID, err
}

// Update finishes a task, gives it back, or confirms that its assignee has it.
func (s *Service) Update(ctx context.Context, who access.Caller, id string, change wire.TaskUpdate) error {
	u := update{TaskUpdate: change, ID: id}
	if !who.Has(wire.ScopeAdmin) {
		u.Holder = who.ID
	}
	if change.State == "" {
		return wire.Errorf(wire.Invalid, "state is missing")
	} else if err := cmp.Or(change.State.Check(), checkID(id)); err != nil {
		return err
	}
	return s.update(ctx, u)
}

func (s *Service) update(ctx context.Context, u update) error {
	done, err := s.hub.update(ctx, u)
	s.raise(done.Raised)
	return err
}

func checkID(id string) error {
	if wire.CheckLabel("a task", id) != nil {
		return errNotFound
	}
	return nil
}

// present gives a task as the protocol has it, where a payload is never missing.
func present(task wire.Task) wire.Task {
	if task.Payload == nil {
		task.Payload = []byte("{}")
	}
	return task
}

// Task describes one.
func (s *Service) Task(ctx context.Context, id string) (wire.Task, error) {
	if err := checkID(id); err != nil {
		return wire.Task{}, err
	}
	task, err := s.hub.get(ctx, id)
	return present(task), err
}

// Tasks gives a page, which may be short or empty before the end.
func (s *Service) Tasks(ctx context.Context, q TaskQuery) (TaskPage, error) {
	if len(q.After) > abi.MaxNameSize {
		return TaskPage{}, wire.Errorf(wire.Invalid, "after must be the id of a task")
	} else if err := q.State.Check(); q.State != "" && err != nil {
		return TaskPage{}, err
	}
	page, err := s.hub.list(ctx, q)
	for i, task := range page.Tasks {
		page.Tasks[i] = present(task)
	}
	return page, err
}

// Heartbeat records an agent as alive, and assigns it tasks. If there are none it waits for some.
func (s *Service) Heartbeat(ctx context.Context, who access.Caller, beat wire.Heartbeat, wait time.Duration) ([]wire.Task, error) {
	c := claim{Agent: beat.ID, Holder: who.ID, Limit: *cmp.Or(beat.MaxTasks, new(defaultClaim))}
	if err := checkAgent(beat.AgentInfo, beat.SkillNames); err != nil {
		return nil, err
	} else if c.Limit < 0 || c.Limit > stepCount {
		return nil, wire.Errorf(wire.Invalid, "max_tasks is %d; it must be from 0 to %d", c.Limit, stepCount)
	}
	a, err := s.hear(who, beat.ID, func(a *agent) { a.update(beat) })
	if err != nil || c.Limit == 0 {
		return []wire.Task{}, err
	}
	c.Queues = queuesOf(a)
	var tasks []wire.Task
	if wait == 0 {
		tasks = s.claim(ctx, c, claimPatience)
	} else if tasks, err = s.poll(ctx, c, wait); err != nil {
		return nil, err
	}
	out := make([]wire.Task, len(tasks))
	for i, task := range tasks {
		out[i] = present(task)
	}
	return out, nil
}

// queuesOf starts with the agent's own, and then with any skill, so that none starves the others.
func queuesOf(a *agent) []string {
	skills := a.Capabilities.Skills
	queues, first := append(make([]string, 0, 1+len(skills)), agentQueue+a.ID), rand.IntN(max(len(skills), 1))
	for i := range skills {
		queues = append(queues, skillQueue+skills[(first+i)%len(skills)])
	}
	return queues
}

func (s *Service) poll(ctx context.Context, c claim, wait time.Duration) ([]wire.Task, error) {
	defer s.waiters.Add(-1)
	if s.waiters.Add(1) > maxWaiters {
		return nil, wire.Errorf(wire.Overloaded, "this node already has %d agents waiting for tasks", maxWaiters)
	}
	// The agent must not go stale while it waits.
	limit := time.NewTimer(min(wait, time.Duration(s.StaleAfter)/2))
	defer limit.Stop()
	wake, leave := s.hints.await(c.Queues)
	defer leave()
	for {
		if _, err := s.Access.ByID(c.Holder); err != nil {
			return nil, err
		}
		if tasks := s.claim(ctx, c, claimPatience); len(tasks) > 0 {
			return tasks, nil
		}
		select {
		case <-wake:
		case <-limit.C:
			return nil, nil
		case <-ctx.Done():
			return nil, nil
		}
	}
}

// claim asks the hub only if a queue may have tasks. Those that come too late for the asker are given back.
func (s *Service) claim(ctx context.Context, c claim, patience time.Duration) []wire.Task {
	raised, clock := s.hints.among(c.Queues)
	if s.hints.primed.Load() || !s.hub.Exists() {
		c.Queues = raised
	}
	if len(c.Queues) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	handed := make(chan []wire.Task)
	s.hub.Go(func(running context.Context) {
		got, _ := s.hub.claim(running, c) // whatever it may have assigned is delivered again in time
		if s.hints.lower(got.Empty, clock); ctx.Err() == nil {
			select {
			case handed <- got.Tasks:
				return
			case <-ctx.Done():
			}
		}
		for _, task := range got.Tasks {
			_ = s.update(running, update{ID: task.ID, TaskUpdate: wire.TaskUpdate{Outcome: wire.Outcome{State: wire.TaskPending}, AgentID: c.Agent}, Unseen: true}) // likewise
		}
	})
	select {
	case tasks := <-handed:
		return tasks
	case <-ctx.Done():
		return nil
	}
}

// sweep runs one of the hub's scans to its end.
func (s *Service) sweep(ctx context.Context, step system.Func[sweep, changed], at sweep) {
	for more := true; more; more = at.From != "" && ctx.Err() == nil {
		s.hub.Retry(ctx, "scanning tasks", func() error {
			done, err := step(ctx, at)
			if s.raise(done.Raised); err == nil {
				at.From = done.ID
			}
			return err
		})
	}
}
