package api

import (
	"cmp"
	"encoding/json"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/meshhost/meshhost/host/internal/registry"
	"github.com/meshhost/meshhost/host/internal/wire"
)

var ok = wire.Ack{Status: "ok"}

const maxAgentJSON = 64 << 10

func (s *Server) registryRoutes() []endpoint {
	agents, watchers := scope(wire.ScopeAgent), scope(wire.ScopeAgent, wire.ScopeRead)
	submitters, pollers := scope(wire.ScopeAgent, wire.ScopeCall), scope(wire.ScopeAgent, wire.ScopeCall, wire.ScopeRead)
	return []endpoint{
		{"POST /api/token", "Trade a token for a short-lived JWT", agents, s.openSession, nil, wire.Session{}},
		{"GET /api/config", "The ICE servers for sidecars", agents, s.agentConfig, nil, wire.AgentConfig{}},
		{"GET /ws?token", "The signaling WebSocket; token is a JWT", anyone, s.signal, nil, withStatus{http.StatusSwitchingProtocols, nil}},
		{"POST /api/registry/agents", "Register an agent", agents, s.register, wire.Registration{}, wire.Ack{}},
		{"GET /api/registry/agents?after&limit", "List the agents", s.ifClosed(watchers), s.listAgents, nil, []wire.Agent{}},
		{"GET /api/registry/agents/:name", "Describe an agent", s.ifClosed(watchers), s.getAgent, nil, wire.Agent{}},
		{"DELETE /api/registry/agents/:name", "Remove an agent", agents, s.removeAgent, nil, wire.Ack{}},
		{"GET /api/registry/route?skill", "Pick an active agent with a skill", s.ifClosed(pollers), s.routeSkill, nil, wire.Agent{}},
		{"GET /api/hub/network/topology", "The agents, and which are connected", watchers, s.topology, nil, wire.Topology{}},
		{"POST /api/hub/heartbeat?wait", "Report alive, and take tasks", agents, s.heartbeat, wire.Heartbeat{}, wire.Work{}},
		{"POST /api/hub/tasks", "Submit a task", s.ifClosed(submitters), s.submitTask, wire.TaskSpec{}, wire.TaskID{}},
		{"GET /api/hub/tasks/all?after&limit&last&state", "List the tasks, oldest first", watchers, s.listTasks, nil, []wire.Task{}},
		{"GET /api/hub/tasks/:name", "Describe a task", s.ifClosed(pollers), s.getTask, nil, wire.Task{}},
		{"POST /api/hub/tasks/:name", "Finish, confirm or give back a task", agents, s.updateTask, wire.TaskUpdate{}, wire.Ack{}},
	}
}

// ifClosed drops a need if registry.open is set.
func (s *Server) ifClosed(n need) need {
	if s.Registry.Open {
		return anyone
	}
	return n
}

// count reads a number of the query, and gives 0 if there is none.
func count(c echo.Context, name string) (int, error) {
	number, err := strconv.Atoi(c.QueryParam(name))
	if c.QueryParam(name) != "" && (err != nil || number < 1) {
		return 0, wire.Errorf(wire.Invalid, "%s is %.40q; it must be a number from 1", name, c.QueryParam(name))
	}
	return number, nil
}

func (s *Server) openSession(c echo.Context) error {
	session, err := s.Access.Open(caller(c), time.Duration(s.Registry.SessionTTL))
	return replySecret(c, session, err)
}

func (s *Server) agentConfig(c echo.Context) error {
	config := wire.AgentConfig{ICEServers: []wire.ICEServer{}}
	for _, address := range s.Registry.ICEServers {
		server := wire.ICEServer{URLs: []string{address}}
		if strings.HasPrefix(address, "turn") {
			server.Username, server.Credential = s.Registry.ICEUsername, s.Registry.ICECredential
		}
		config.ICEServers = append(config.ICEServers, server)
	}
	return replySecret(c, config, nil)
}

func (s *Server) signal(c echo.Context) error {
	who, err := s.Access.Resume(c.QueryParam("token"))
	if err != nil {
		return err
	} else if !c.IsWebSocket() {
		return wire.Errorf(wire.Invalid, "/ws takes only WebSocket connections")
	}
	ctx, done, err := s.beginWait(c)
	if err != nil {
		return err
	}
	defer done()
	return s.Registry.Signal(ctx, who, c.Response().Writer, c.Request())
}

func (s *Server) register(c echo.Context) error {
	return withJSON(s, c, maxAgentJSON, func(r wire.Registration) error { return reply(c, ok, s.Registry.Register(caller(c), r)) })
}

func (s *Server) listAgents(c echo.Context) error {
	limit, err := count(c, "limit")
	if err != nil {
		return err
	}
	return reply(c, s.Registry.Agents(c.QueryParam("after"), cmp.Or(limit, math.MaxInt)), nil)
}

func (s *Server) getAgent(c echo.Context) error {
	agent, err := s.Registry.Agent(c.Param("name"))
	return reply(c, agent, err)
}

func (s *Server) removeAgent(c echo.Context) error {
	return reply(c, ok, s.Registry.Remove(caller(c), c.Param("name")))
}

func (s *Server) routeSkill(c echo.Context) error {
	skill := c.QueryParam("skill")
	if skill == "" {
		return wire.Errorf(wire.Invalid, "skill is missing from the query")
	}
	agent, found := s.Registry.Route(skill)
	if !found {
		writeJSON(c.Response(), http.StatusNotFound, wire.PlainError{Error: "no agent found with skill", Skill: skill})
		return nil
	}
	return reply(c, agent, nil)
}

func (s *Server) topology(c echo.Context) error { return reply(c, s.Registry.Topology(), nil) }

func (s *Server) heartbeat(c echo.Context) (err error) {
	ctx, wait := c.Request().Context(), time.Duration(0)
	if text := c.QueryParam("wait"); text != "" {
		if wait, err = time.ParseDuration(text); err != nil {
			wait, err = time.ParseDuration(text + "s")
		}
		if err != nil || wait < 0 || wait > registry.MaxWait {
			return wire.Errorf(wire.Invalid, "wait is %.40q; it must be from 0s to %s", text, registry.MaxWait)
		}
	}
	var beat wire.Heartbeat
	if err := withJSON(s, c, maxAgentJSON, func(read wire.Heartbeat) error { beat = read; return nil }); err != nil {
		return err
	}
	var refusal error
	if wait > 0 {
		waiting, done, err := s.beginWait(c)
		if err == nil {
			defer done()
			ctx = waiting
		} else { // an agent that may not wait is still alive, and takes the tasks that are there
			wait, refusal = 0, err
		}
	}
	tasks, err := s.Registry.Heartbeat(ctx, caller(c), beat, wait)
	if err == nil && len(tasks) == 0 {
		err = refusal
	}
	return reply(c, wire.Work{Ack: ok, PendingTasks: tasks}, err)
}

func (s *Server) submitTask(c echo.Context) error {
	return withJSON(s, c, registry.MaxTaskSize, func(spec wire.TaskSpec) error {
		id, err := s.Registry.Submit(c.Request().Context(), spec, c.Request().Header.Get(wire.HeaderIdempotencyKey))
		return reply(c, wire.TaskID{ID: id}, err)
	})
}

func (s *Server) getTask(c echo.Context) error {
	task, err := s.Registry.Task(c.Request().Context(), c.Param("name"))
	return reply(c, task, err)
}

func (s *Server) updateTask(c echo.Context) error {
	return withJSON(s, c, registry.MaxTaskSize, func(change wire.TaskUpdate) error {
		return reply(c, ok, s.Registry.Update(c.Request().Context(), caller(c), c.Param("name"), change))
	})
}

// listTasks writes each of the hub's pages as it comes, so that a list of any length takes little memory.
func (s *Server) listTasks(c echo.Context) error {
	limit, err := count(c, "limit")
	last, lastErr := count(c, "last")
	if err = cmp.Or(err, lastErr); err != nil {
		return err
	}
	q := registry.TaskQuery{After: c.QueryParam("after"), Last: uint64(last), Limit: cmp.Or(limit, math.MaxInt), State: wire.TaskState(c.QueryParam("state"))}
	w, text := c.Response(), []byte("[")
	for first, more := true, true; more; text = text[:0] {
		page, err := s.Registry.Tasks(c.Request().Context(), q)
		if err != nil && w.Committed {
			panic(http.ErrAbortHandler) // or the client would take a part for the whole
		} else if err != nil {
			return err
		}
		for _, task := range page.Tasks {
			if !first {
				text = append(text, ',')
			}
			encoded, _ := json.Marshal(task) // it was read from JSON
			text, first = append(text, encoded...), false
		}
		q.After, q.Last, q.Limit = page.Next, 0, q.Limit-len(page.Tasks)
		if more = q.After != "" && q.Limit > 0; !more {
			text = append(text, "]\n"...)
		}
		w.Header().Set("Content-Type", "application/json")
		if err := emit(w, http.NewResponseController(w.Writer), text); err != nil {
			return err
		}
	}
	return nil
}
