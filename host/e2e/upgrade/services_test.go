//go:build unix

package upgrade

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// awaitRuns waits until a job has ended so many runs.
func (c *cluster) awaitRuns(name string, runs int) (job client.Job) {
	c.eventually("the job "+name, func() (err error) {
		job, err = c.api.Job(c.Context(), name)
		if err == nil && job.Runs < runs {
			return fmt.Errorf("it has run %d times, not %d", job.Runs, runs)
		}
		return err
	})
	return job
}

func fillJobHistories(c *cluster) stored {
	c.putPool("sessions", client.PoolSpec{Module: "expiry", Containers: 1, Config: client.PluginConfig{"batch": "2"}})
	c.call("sessions", "touch", "", "a b c d e")
	sweep := func(c *cluster, input client.JobInput) {
		spec := client.JobSpec{Cron: "@every 1000h", Timezone: "Europe/Berlin"}
		spec.JobCall = client.JobCall{Pool: "sessions", Input: input}
		before := must(c.api.PutJob(c.Context(), "sweep", spec))(c)
		must(c.api.RunJob(c.Context(), "sweep"))(c)
		c.awaitRuns("sweep", before.Runs+1)
	}
	sweep(c, "not an age")
	sweep(c, "720h")
	must(c.api.PauseJob(c.Context(), "sweep"))(c)
	return stored{
		check: c.nodes[0].remember("/v1/jobs/sweep", "removed 0"),
		resume: func(c *cluster) {
			sweep(c, "0s")
			job := c.awaitRuns("sweep", 3)
			if len(job.History) != 3 || job.History[0].Output != "removed 5" || job.Errors != 1 {
				c.Errorf("the job is %+v", job)
			}
		},
	}
}

// Each run adds 1 to a counter and gives the sum, so a tick that is lost or doubled shows in the history.
func fillRunningJob(c *cluster) stored {
	c.putPool("ticks", client.PoolSpec{Module: "counter", Containers: 1})
	spec := client.JobSpec{Cron: "@every 1s", JobCall: client.JobCall{Pool: "ticks", Method: "add"}}
	must(c.api.PutJob(c.Context(), "tick", spec))(c)
	countsEachRun := func(n *node) error {
		job, err := n.Job(c.Context(), "tick")
		if err != nil {
			return err
		}
		runs := slices.DeleteFunc(job.History, func(o client.JobOutcome) bool { return o.Started.IsZero() })
		if job.Errors != 0 || len(runs) == 0 {
			return fmt.Errorf("%d of %d runs have failed", job.Errors, job.Runs)
		}
		for i, run := range runs {
			if run.Output != fmt.Sprint(job.Runs-i) {
				return fmt.Errorf("run %d gave %+v", job.Runs-i, run)
			}
		}
		return nil
	}
	return stored{
		check: countsEachRun,
		resume: func(c *cluster) {
			before := c.awaitRuns("tick", 1)
			c.awaitRuns("tick", before.Runs+1)
			c.onEachNode("the job's next run", countsEachRun)
		},
	}
}

// heartbeat returns the tasks that the agent is given.
func (c *cluster) heartbeat(agent string, skills ...string) []client.Task {
	beat := client.Heartbeat{AgentInfo: client.AgentInfo{ID: agent, Hostname: "laptop"}, SkillNames: skills}
	return must(c.api.Heartbeat(c.Context(), beat, 0))(c)
}

func fillAgents(c *cluster) stored {
	c.heartbeat("ada", "translate")
	// Nodes tell each other an agent's age and not its times, so those differ a little.
	return stored{check: c.nodes[0].remember("/api/registry/agents/ada", "translate", "registered_at", "last_heartbeat")}
}

func fillTasks(c *cluster) stored {
	submit := func(skill string) string {
		return must(c.api.Submit(c.Context(), client.TaskSpec{Skill: skill, Payload: []byte(`{"page":7}`)}))(c)
	}
	finish := func(c *cluster, id string, outcome client.Outcome) {
		testkit.Check(c.T, c.api.UpdateTask(c.Context(), id, client.TaskUpdate{Outcome: outcome}))
	}
	completed, failed, assigned, pending := submit("review"), submit("review"), submit("review"), submit("rare")
	c.heartbeat("bob", "review")
	finish(c, completed, client.Outcome{State: client.TaskCompleted, Result: "looks good"})
	finish(c, failed, client.Outcome{State: client.TaskFailed, Error: "no such page"})
	finish(c, assigned, client.Outcome{State: client.TaskAssigned})
	first := c.nodes[0]
	return stored{
		check: all(
			first.remember("/api/hub/tasks/"+completed, "looks good"),
			first.remember("/api/hub/tasks/"+failed, "no such page"),
			first.remember("/api/hub/tasks/"+assigned, "state:assigned"),
			first.remember("/api/hub/tasks/"+pending, "state:pending"),
		),
		resume: func(c *cluster) {
			finish(c, assigned, client.Outcome{State: client.TaskCompleted})
			c.eventually("the pending task", func() error {
				given := c.heartbeat("eve", "rare")
				if len(given) != 1 || given[0].ID != pending {
					return fmt.Errorf("the agent was given %+v", given)
				}
				return nil
			})
		},
	}
}

func fillPairings(c *cluster) stored {
	newCode := func() string { return must(c.api.PairingCode(c.Context()))(c).Code }
	pair := func(name string) client.Pairing { return must(c.api.Pair(c.Context(), newCode(), name))(c) }
	decide := func(c *cluster, id, decision string) client.Pairing {
		return must(c.api.Decide(c.Context(), id, decision))(c)
	}
	approved := decide(c, pair("phone").ID, "approve")
	revoked := decide(c, pair("stolen").ID, "approve")
	decide(c, revoked.ID, "revoke")
	waiting := pair("tablet")
	unusedCode := newCode()
	signsIn := func(device client.Pairing, status int) check {
		return func(n *node) error {
			return n.expectStatus(status, "POST /api/token", "x-device-token", device.DeviceToken)
		}
	}
	return stored{
		check: all(
			c.nodes[0].remember("/api/pairing/all", "pending_approval"),
			signsIn(approved, http.StatusOK),
			signsIn(revoked, http.StatusUnauthorized),
		),
		resume: func(c *cluster) {
			c.onEachNode("the device that waited", signsIn(decide(c, waiting.ID, "approve"), http.StatusOK))
			must(c.api.Pair(c.Context(), unusedCode, "watch"))(c)
		},
	}
}

func fillTokens(c *cluster) stored {
	spec := client.TokenSpec{Name: "caller", Scopes: []client.Scope{"call"}, Pools: []string{"repl*"}}
	spec.TTL = client.Duration(24 * time.Hour)
	caller := must(c.api.CreateToken(c.Context(), spec))(c)
	spec.Name = "revoked"
	revoked := must(c.api.CreateToken(c.Context(), spec))(c)
	testkit.Check(c.T, c.api.RevokeToken(c.Context(), "revoked"))
	gets := func(token client.Token, status int, line string) check {
		return func(n *node) error { return n.expectStatus(status, line, "Authorization", "Bearer "+token.Secret) }
	}
	return stored{check: all(
		gets(caller, http.StatusOK, "POST /v1/pools/replies/call/get"),
		gets(caller, http.StatusForbidden, "POST /v1/pools/ticks/call/get"),
		gets(caller, http.StatusForbidden, "GET /v1/tokens"),
		gets(revoked, http.StatusUnauthorized, "POST /v1/pools/replies/call/get"),
		c.nodes[0].remember("/v1/tokens", "caller"),
	)}
}

// The example's events are all from January 2024.
func fillJournal(c *cluster) stored {
	first := c.nodes[0]
	first.oldCLI("journal", "ingest", "examples/events.jsonl")
	c.eventually("the journal's summaries", func() error { return rollUp(c, 5) })
	findsEvent := func(n *node) error {
		found, err := n.Search(c.Context(), "certificates", 0)
		if err != nil {
			return err
		}
		hasEvent := slices.ContainsFunc(found.Hits, func(hit client.Hit) bool { return hit.EventID == "e4" })
		if !hasEvent {
			return fmt.Errorf("the search found %+v", found)
		}
		return nil
	}
	return stored{
		check: all(
			first.remember("/v1/journal/events?from=2024-01-01T00:00:00Z", "TLS certificate"),
			first.remember("/v1/journal/toc/toc:day:2024-01-17", "state:complete"),
			first.remember("/v1/journal/toc/toc:year:2024", "state:complete"),
			findsEvent,
		),
		resume: func(c *cluster) {
			output := c.nodes[0].oldCLI("journal", "ingest", "examples/events.jsonl")
			if !strings.Contains(output, "0 events stored, 5 already there") {
				c.Errorf("ingesting the same events again gave: %s", output)
			}
			late := client.Event{ID: "late", Time: time.Date(2024, 1, 17, 23, 0, 0, 0, time.UTC), Text: "All is well."}
			must(c.api.Ingest(c.Context(), []client.Event{late}))(c)
			c.eventually("the summaries with a late event", func() error { return rollUp(c, 6) })
		},
	}
}

// rollUp starts the rollups, and checks that the summary of 2024 is finished and covers so many events.
func rollUp(c *cluster, events int) error {
	year, err := c.api.TOCNode(c.Context(), "toc:year:2024", 0)
	if err == nil && year.State == "complete" && !year.Stale && year.Events == events {
		return nil
	}
	return errors.Join(fmt.Errorf("the year is %+v", year), err, c.api.RollUp(c.Context()))
}

func fillAuditTrail(c *cluster) stored {
	var trail client.Audit
	// An entry is written before its change, and gets its outcome afterwards.
	c.eventually("the audit trail", func() (err error) {
		trail, err = c.api.Audit(c.Context(), "0", 1000)
		if slices.ContainsFunc(trail.Entries, func(e wire.AuditEntry) bool { return e.Outcome == "unknown" }) {
			return fmt.Errorf("an entry has no outcome: %+v", trail)
		}
		return err
	})
	path := fmt.Sprint("/v1/audit?after=0&limit=", len(trail.Entries))
	return stored{check: c.nodes[0].remember(path, "PUT /v1/pools/configured")}
}
