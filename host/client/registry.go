package client

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// The bodies of the registry's routes, which docs/registry.md describes.
type (
	Agent       = wire.Agent
	AgentInfo   = wire.AgentInfo
	Heartbeat   = wire.Heartbeat
	Outcome     = wire.Outcome
	Pairing     = wire.Pairing
	PairingCode = wire.PairingCode
	Task        = wire.Task
	TaskSpec    = wire.TaskSpec
	TaskState   = wire.TaskState
	TaskUpdate  = wire.TaskUpdate
)

// The states of a Task.
const (
	TaskPending   = wire.TaskPending
	TaskAssigned  = wire.TaskAssigned
	TaskCompleted = wire.TaskCompleted
	TaskFailed    = wire.TaskFailed
)

func agentPath(id string) string { return "/api/registry/agents/" + url.PathEscape(id) }
func taskPath(id string) string  { return "/api/hub/tasks/" + url.PathEscape(id) }

func pageQuery(after string, limit int) string {
	if limit == 0 {
		return "?after=" + url.QueryEscape(after)
	}
	return pageQuery(after, 0) + "&limit=" + strconv.Itoa(limit)
}

// persist posts what is safe to repeat, for as long as a call would be.
func persist[T any](ctx context.Context, c *Client, path, idempotencyKey string, value any) (result T, err error) {
	body, err := json.Marshal(value)
	if err == nil {
		body, _, err = c.send(ctx, request{method: http.MethodPost, path: path, body: body, idempotencyKey: idempotencyKey, repeatable: true, patience: c.options.RetryFor})
	}
	if err == nil {
		err = json.Unmarshal(body, &result)
	}
	return result, err
}

// Agents lists those whose ids come after one. A limit of 0 means all.
func (c *Client) Agents(ctx context.Context, after string, limit int) ([]Agent, error) {
	return fetch[[]Agent](ctx, c, http.MethodGet, "/api/registry/agents"+pageQuery(after, limit), nil)
}

// Agent describes one.
func (c *Client) Agent(ctx context.Context, id string) (Agent, error) {
	return fetch[Agent](ctx, c, http.MethodGet, agentPath(id), nil)
}

// RemoveAgent takes one out of the registry, until its next heartbeat.
func (c *Client) RemoveAgent(ctx context.Context, id string) error {
	_, err := c.manage(ctx, http.MethodDelete, agentPath(id), nil)
	return err
}

// Route picks an active agent with a skill.
func (c *Client) Route(ctx context.Context, skill string) (Agent, error) {
	return fetch[Agent](ctx, c, http.MethodGet, "/api/registry/route?skill="+url.QueryEscape(skill), nil)
}

// Heartbeat reports an agent alive and gives the tasks that are now its own, waiting for some if there are none.
func (c *Client) Heartbeat(ctx context.Context, beat Heartbeat, wait time.Duration) ([]Task, error) {
	work, err := persist[wire.Work](ctx, c, "/api/hub/heartbeat?wait="+url.QueryEscape(wait.String()), "", beat)
	return work.PendingTasks, err
}

// Submit adds a task, once, and gives its id.
func (c *Client) Submit(ctx context.Context, spec TaskSpec) (string, error) {
	made, err := persist[wire.TaskID](ctx, c, "/api/hub/tasks", rand.Text(), spec)
	return made.ID, err
}

// UpdateTask finishes a task, confirms that it has arrived, or gives it back.
func (c *Client) UpdateTask(ctx context.Context, id string, change TaskUpdate) error {
	_, err := persist[wire.Ack](ctx, c, taskPath(id), "", change)
	return err
}

// Task describes one.
func (c *Client) Task(ctx context.Context, id string) (Task, error) {
	return fetch[Task](ctx, c, http.MethodGet, taskPath(id), nil)
}

// Tasks lists those after one, oldest first. A limit of 0 means all, and an empty state any.
func (c *Client) Tasks(ctx context.Context, state TaskState, after string, limit int) ([]Task, error) {
	return fetch[[]Task](ctx, c, http.MethodGet, taskPath("all")+pageQuery(after, limit)+"&state="+url.QueryEscape(string(state)), nil)
}

// PairingCode makes one for a new device.
func (c *Client) PairingCode(ctx context.Context) (PairingCode, error) {
	return fetch[PairingCode](ctx, c, http.MethodPost, "/api/pairing/generate-code", nil)
}

// Pair spends a code on a request for approval.
func (c *Client) Pair(ctx context.Context, code, agentName string) (Pairing, error) {
	return post[Pairing](ctx, c, "/api/pairing/pair", wire.PairingRequest{Code: code, AgentName: agentName})
}

// Pairings lists all, oldest first.
func (c *Client) Pairings(ctx context.Context) ([]Pairing, error) {
	return fetch[[]Pairing](ctx, c, http.MethodGet, "/api/pairing/all", nil)
}

// Decide does one of "approve", "reject" and "revoke" to a pairing.
func (c *Client) Decide(ctx context.Context, id, decision string) (Pairing, error) {
	return fetch[Pairing](ctx, c, http.MethodPost, "/api/pairing/"+url.PathEscape(id)+"/"+url.PathEscape(decision), nil)
}
