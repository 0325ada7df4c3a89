//go:build unix

// Package dashboard tests the dashboard in headless Chromium, on a cluster of three nodes.
package dashboard

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func TestDashboard(t *testing.T) {
	chromium := findChromium(t)
	c := startCluster(t, markup)
	b := launch(t, chromium, c.node(1).host.URL())
	b.step("sign-in", signIn)
	b.step("empty states", emptyStates)
	b.step("modules", c.modules)
	b.step("pools", c.pools)
	b.step("calls and logs", c.callsAndLogs)
	b.step("charts", c.charts)
	b.step("migration", c.migration)
	b.step("jobs", c.jobs)
	b.step("agents", c.agents)
	b.step("journal", c.journal)
	b.step("dead letters", c.deadLetters)
	b.step("a backlog", c.backlog)
	b.step("audit", audit)
	b.step("scopes", c.scopes)
	b.step("streams", c.streams)
	b.step("layouts", c.layouts)
	b.step("filters", c.filters)
	b.step("a node stops", c.death)
	b.step("its own node stops", c.unreachable)
}

func signIn(b browser) {
	b.failing("status of 401")
	b.signIn("wrong")
	b.sees(".gate .problem", "not this cluster's")
	b.fits("the sign-in page")
	b.signIn(adminToken)
	b.sees(".sidebar", "Live on node 1")
	b.do(chromedp.Reload())
	b.sees(".stats", "3 of 3")
	b.until(`return localStorage.length === 0 && document.cookie === ""`)
}

func emptyStates(b browser) {
	for view, text := range map[string]string{
		"overview": "Nothing runs here yet", "pools": "No pools yet", "modules": "No modules yet", "logs": "No pools, so no logs", "jobs": "No jobs of yours yet",
		"agents": "No device has asked", "outbox": "No dead letters", "streams": "No streams yet", "journal": "The journal is empty", "audit": "No changes yet",
	} {
		b.open(view)
		b.sees(".empty", text)
	}
	b.open("cluster")
	b.sees(`tr[data-key="1"]`, "leader")
	b.sees(`tr[data-key="3"]`, "zone=c"+markup)
	b.until(`return find("tr", "Control").querySelectorAll(".badge").length === 3`)
	b.until(`window.firstColour = getComputedStyle(document.body).backgroundColor; return true`)
	b.click(".sidebar button", "Theme")
	b.until(`return getComputedStyle(document.body).backgroundColor !== window.firstColour`)
}

func (c *cluster) modules(b browser) {
	upload := func(button string, wasm []byte) {
		path := filepath.Join(b.TempDir(), "parrot.wasm")
		testkit.Check(b, os.WriteFile(path, wasm, 0o600))
		b.click("main button", button)
		b.do(chromedp.SetUploadFiles(chromedp.CSS("dialog [name=file]"), []string{path}))
	}
	b.open("modules")
	upload("Upload module", parrot())
	b.submit("Version 1 of parrot is current")
	b.sees(`tr[data-key="1"]`, "current")
	b.lacks("main button", "Roll back")
	upload("Upload version", testkit.Variant(parrot(), "2"))
	b.submit("Version 2 of parrot is current")
	b.sees(`tr[data-key="2"]`, "current")

	b.click("main button", "Roll back")
	b.sees("dialog", "Version 2 gives way to version 1")
	b.submit("parrot is back at version 1")
	b.sees(`tr[data-key="1"]`, "current")
	b.lacks("main button", "Roll back") // version 2 is kept, but is no earlier one
	if module := must(c.node(2).Module(b.Context(), "parrot"))(b); module.Version != 1 {
		b.Errorf("the module is at version %d", module.Version)
	}

	upload("Upload version", testkit.Variant(parrot(), "3"))
	b.fill("stage", "50")
	b.submit("Version 3 of parrot is staged")
	b.sees(`tr[data-key="3"]`, "on 50%")
	b.sees("main button", "Roll back") // which would end the rollout
	b.click("main button", "Promote")
	b.sees(`tr[data-key="3"]`, "current")
}

func (c *cluster) pools(b browser) {
	b.failing("status of 400")
	b.open("pools")
	b.click("main button", "Create pool")
	b.fill("name", "Talk")
	b.fill("containers", "6")
	b.fill("config", "greeting="+markup)
	b.click("dialog .primary", "")
	b.sees("dialog .problem", `"Talk" can't name a pool`)
	b.fill("name", "talk")
	b.submit("Pool talk is ready")
	if pool := must(c.node(2).Pool(b.Context(), "talk"))(b); pool.Containers != 6 || pool.Config["greeting"] != markup || pool.Public {
		b.Errorf("the pool is %+v", pool)
	}

	b.click("main button", "Create pool")
	b.fill("name", "talk")
	b.click("dialog .primary", "")
	b.sees("dialog .problem", "already a pool talk")
	b.click("dialog button", "Cancel")

	n := c.node(1)
	must(n.PutPool(b.Context(), "deaf", client.PoolSpec{Module: "parrot", Containers: 1, Subscribe: client.Channels{"*"}, Retry: client.Retry{Attempts: 1}}))(b)
	must(n.Migrate(b.Context(), "deaf", 0, 1))(b)
	must(n.Send(b.Context(), 1, markup, []byte("letter "+markup)))(b)
}

func (c *cluster) callsAndLogs(b browser) {
	b.failing("status of 422")
	b.click("main a", "talk")
	b.sees("pre", `"greeting": "`+markup)
	b.fill("method", "say")
	b.click(".call button", "Call")
	b.sees(".reply", "plugin error")
	b.fill("to", "direct_id:4")
	b.fill("body", "first "+markup)
	b.click(".call button", "Call")
	b.sees(".reply pre", "first "+markup)
	b.sees(".reply", "container 4 on node")

	b.click("main a", "Logs")
	b.sees(".log .text", "first "+markup)
	b.until(`getSelection().selectAllChildren(find(".log .text", "first")); return true`)
	must(c.node(3).Call(b.Context(), client.Call{Pool: "talk", Method: "say", To: "local", Body: []byte("second")}))(b)
	b.sees(".log .entry", "n3/")
	b.sees(".log .text", "second")
	b.until(`return String(getSelection()).trim() === args[0]`, "first "+markup)
	b.fill("filter", "SECOND")
	b.lacks(".log .text", "first")
	b.until(`return document.querySelectorAll(".log .entry").length === 1`)
}

func (c *cluster) charts(b browser) {
	b.open("pools")
	b.click("main a", "talk")
	b.fill("body", "half typed")
	b.until(`document.activeElement.setSelectionRange(2, 6); return true`)

	ctx, stop := context.WithCancel(b.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	load.Go(func() {
		tick := time.NewTicker(20 * time.Millisecond)
		defer tick.Stop()
		for i := 0; ctx.Err() == nil; i++ {
			_, _ = c.node(2).Call(ctx, client.Call{Pool: "talk", Method: "say", Key: fmt.Sprint(i), Body: []byte("x")[:i%2]}) // every other one fails
			<-tick.C
		}
	})
	reads := `return parseFloat(find("[data-chart^=" + args[0] + "] [data-line=" + args[1] + "] b")?.textContent) > args[2]`
	b.until(reads, "Calls", "calls", 5)
	b.until(reads, "Errors", "errors", 2)
	b.until(reads, "Latency", "p99", 0)
	b.until(`return find("[data-chart=Calls] .line").getBBox().height > 0`)
	b.until(`const e = document.activeElement; return e.name === "body" && e.value === "half typed" && e.selectionStart === 2 && e.selectionEnd === 6`)
	b.open("overview")
	b.until(reads, "Calls", "talk", 5)
	b.sees("[data-chart=Calls] [data-line=deaf]", "0/s")
}

func tile(node uint64, container int) string {
	return fmt.Sprintf(`[data-node="%d"] [data-container="talk/%d"]`, node, container)
}

func (c *cluster) migration(b browser) {
	from := must(c.node(1).Pool(b.Context(), "talk"))(b).Placement[0].Node
	to := from%3 + 1
	b.click(tile(from, 0), "")
	b.choose("node", fmt.Sprint(to))
	b.submit(fmt.Sprint("Container 0 of talk is on node ", to))
	b.sees(tile(to, 0), "")
	b.lacks(tile(from, 0), "")
	b.sees(".moves li", fmt.Sprintf("migratedtalk container 0 from node %d to node %d", from, to))
}

func (c *cluster) jobs(b browser) {
	spec := client.JobSpec{Cron: "@yearly"}
	spec.Pool, spec.Method, spec.Input = "talk", "say", markup
	must(c.node(2).PutJob(b.Context(), "yearly", spec))(b)
	b.open("jobs")
	b.click("[data-key=yearly] button", "Pause")
	b.sees("[data-key=yearly] .badge", "paused")
	if job := must(c.node(2).Job(b.Context(), "yearly"))(b); job.State != "paused" {
		b.Errorf("the job is %s", job.State)
	}
	b.click("[data-key=yearly] button", "Resume")
	b.sees("[data-key=yearly] .badge", "idle")
	b.click("[data-key=yearly] button", "Run now")
	b.click("main a", "yearly")
	b.sees("td", markup)
}

func (c *cluster) agents(b browser) {
	n, beat := c.node(1), client.Heartbeat{SkillNames: []string{"skill " + markup}}
	beat.ID = "agent " + markup
	must(n.Heartbeat(b.Context(), beat, 0))(b)
	must(n.Submit(b.Context(), client.TaskSpec{Skill: "skill " + markup, Payload: json.RawMessage(`"payload ` + markup + `"`)}))(b)
	device := must(n.Pair(b.Context(), must(n.PairingCode(b.Context()))(b).Code, "device "+markup))(b)
	b.open("agents")
	for _, kind := range []string{"agent ", "skill ", "payload ", "device "} {
		b.sees("td", kind+markup)
	}
	b.click("td button", "Approve")
	b.sees(".notices .good", "device "+markup+" is approved")
	b.sees("td .badge", "approved")
	collect := "GET " + n.host.URL() + "/api/pairing/" + device.ID + "/status"
	_, reply := testkit.Ask(b, collect, "", "x-pairing-secret", device.Secret)
	testkit.Check(b, json.Unmarshal([]byte(reply), &device))
	b.until(`return find("dialog .secret")?.textContent === args[0]`, device.DeviceToken)
	b.fits("the device's token")
	b.click("dialog button", "Close")
	b.until(`return !(document.body.textContent + JSON.stringify(sessionStorage)).includes(args[0])`, device.DeviceToken)
	if pairings := must(c.node(2).Pairings(b.Context()))(b); len(pairings) != 1 || pairings[0].Status != "approved" {
		b.Errorf("the pairings are %+v", pairings)
	}
	must(n.Pair(b.Context(), must(n.PairingCode(b.Context()))(b).Code, "stranger"))(b)
	b.click("td button", "Reject")
	b.sees("td .badge", "rejected")
	b.click("td button", "Revoke")
	b.submit("device " + markup + " is revoked")
	b.sees("td .badge", "revoked")
}

func (c *cluster) journal(b browser) {
	day := time.Date(2024, 1, 15, 9, 0, 0, 0, time.UTC)
	must(c.node(2).Ingest(b.Context(), []client.Event{
		{ID: "a/" + markup, Time: day, SessionID: markup, Text: "The certificate expires " + markup},
		{ID: "b", Time: day.AddDate(0, 0, 2), Text: "The database is slow " + markup},
	}))(b)
	testkit.Eventually(b, "the segments are summarized", func() bool { return must(c.node(2).Stats(b.Context()))(b).Journal.Unsummarized == 0 })
	testkit.Check(b, c.node(2).RollUp(b.Context()))
	b.open("journal")
	b.sees(".summary li", "The database is slow "+markup)
	b.lacks(`[data-toc^="toc:segment:2024-01-15"]`, "")
	b.click(`[data-toc="toc:day:2024-01-15"] .fold`, "")
	b.click(`[data-toc^="toc:segment:2024-01-15"] .label`, "")
	b.sees(".summary li", "The certificate expires "+markup)
	b.click(".cite", "1 event")
	b.sees(".event", "The certificate expires "+markup)

	b.fill("q", "databases")
	b.click("[role=search] button", "")
	b.sees(".hits button", "The database is slow "+markup)
	b.lacks(".hits button", "eventThe certificate")
	b.click(".hits button", "eventThe database")
	b.sees(".event", "The database is slow "+markup)
	b.fits("search hits")
}

func (c *cluster) deadLetters(b browser) {
	b.open("outbox")
	b.sees("td", "letter "+markup)
	b.fits("dead letters")
	b.click("td button", "Retry")
	b.sees(".notices .bad", "")
	b.click("td button", "Discard")
	b.submit("The letter is discarded")
	b.sees(".empty", "No dead letters")
}

// backlog has its pool on another node than the one that serves the dashboard.
func (c *cluster) backlog(b browser) {
	n, ctx := c.node(1), b.Context()
	must(n.PutModule(ctx, "postman", wasmtest.Postman()))(b)
	retry := client.Retry{MaxDelay: client.Duration(200 * time.Millisecond)}
	must(n.PutPool(ctx, "post", client.PoolSpec{Module: "postman", Containers: 1, Retry: retry, Allow: client.Allow{Send: []string{"post"}}}))(b)
	must(n.Migrate(ctx, "post", 0, 2))(b)
	call := func(body ...byte) { must(n.Call(ctx, client.Call{Pool: "post", Method: "m", Body: body}))(b) }
	for _, body := range []string{markup + " is parked #", "one that waits!", "one that waits!"} {
		call(append([]byte{wasmtest.PostSend}, abi.Marshal(&abi.Outgoing{Body: []byte(body)})...)...)
	}
	b.open("outbox")
	b.sees(`tr[data-key="post"]`, "it is sick")
	b.click("main a", "post")
	b.sees(".stat", "Backlog2")
	b.sees("pre.problem", "2 messages waiting")
	b.sees("td", markup+" is parked")
	b.fits("a pool with a backlog")
	b.click("main button", "Retry all")
	b.sees(".notices .bad", "1 letter still parked: it is sick")
	call(wasmtest.PostCure)
	b.sees(".stat", "nothing waits")
	b.click("main button", "Retry all")
	b.sees(".stat", "Dead letters0")
	b.open("outbox")
	b.sees(".empty", "Nothing waits in any pool")
	testkit.Check(b, n.DeletePool(ctx, "post"))
	testkit.Check(b, n.DeleteModule(ctx, "postman"))
}

func audit(b browser) {
	b.open("audit")
	b.sees("tr", "POST /v1/modules/parrot/rollback")
	b.sees("tr .badge.bad", "invalid")
}

func (c *cluster) scopes(b browser) {
	b.failing("status of 403")
	b.failing("status of 401")
	n := c.node(1)
	become := func(spec client.TokenSpec) {
		b.click(".sidebar button", "Sign out")
		b.until(`return sessionStorage.getItem("meshhost-token") === null`)
		b.signIn(must(n.CreateToken(b.Context(), spec))(b).Secret)
	}
	become(client.TokenSpec{Name: "reader", Scopes: []client.Scope{"read"}})
	b.sees(".empty", "needs the scope admin, and the token reader has only [read]")
	b.open("agents")
	b.sees(".empty", "Your token does not allow this")
	b.sees("td", "agent "+markup)
	b.open("jobs")
	b.click("[data-key=yearly] button", "Pause")
	b.sees(".notices .bad", "needs the scope deploy")

	become(client.TokenSpec{Name: "tied", Scopes: []client.Scope{"read"}, Pools: []string{"talk"}})
	b.open("overview")
	b.sees(`[data-container="talk/0"]`, "")
	b.lacks(`[data-container="deaf/0"]`, "")
	b.sees(".empty", "only for the pools talk")
	testkit.Check(b, n.RevokeToken(b.Context(), "tied"))
	b.sees(".gate .problem", "revoked")
	b.signIn(adminToken)
	b.sees(".stats", "3 of 3")
}

func (c *cluster) streams(b browser) {
	say := func(id int, stream, body string) { must(c.node(id).Append(b.Context(), stream, []byte(body)))(b) }
	arrived := func(id, count int) {
		testkit.Eventually(b, "the stream converges", func() bool { return len(must(c.node(id).ReadStream(b.Context(), "chat", client.Read{}))(b)) == count })
	}
	say(1, "chat", "root "+markup)
	arrived(3, 1)
	c.isolate(3)
	say(1, "chat", "left")
	say(3, "chat", "right")
	c.Heal()
	arrived(2, 3)
	for i := range 130 {
		say(1, "long", fmt.Sprintf("line %d.", i))
	}
	b.open("streams")
	b.sees(".dag", "root "+markup)
	say(2, "chat", "joined")
	b.click(".dag button", "joined")
	b.until(`const count = (selector) => document.querySelectorAll(".dag " + selector).length;
		return count("circle") === 4 && count(".edge") === 4 && count(".merge") === 1 && count(".edge.selected") === 2`)
	b.sees("dd", "node 2")

	b.click(".tabs a", "long")
	b.sees(".card", "The latest 100 of 130 messages")
	b.sees(".dag button:first-child", "line 129.")
	b.sees(".dag button:last-child", "line 30.")

	for i := range 60 {
		say(1, fmt.Sprintf("cart.%02d", i), "x")
	}
	b.sees(".hint", "The first 50 by name")
	b.fill("prefix", "cart.59")
	b.click(".tabs a", "cart.59")
	b.sees(".card h2", "cart.59")
	b.click(".card header button", "Delete")
	b.submit("Stream cart.59 is deleted")
	b.sees(".empty", "no messages in cart.59")
}

func (c *cluster) death(b browser) {
	n := c.node(1)
	testkit.Eventually(b, "all nodes are alive", func() bool {
		return !slices.ContainsFunc(must(n.Cluster(b.Context()))(b).Nodes, func(n client.Node) bool { return n.State != client.NodeAlive })
	})
	must(n.Migrate(b.Context(), "talk", 0, 3))(b)
	b.open("overview")
	b.sees(tile(3, 0), "")
	// Cut off first, it can't hand its containers over as it stops.
	c.isolate(3)
	testkit.Check(b, c.node(3).host.Close())
	b.sees(`[data-node="3"] .badge`, "dead")
	b.sees(`[data-node="3"]`, "No containers")
	b.sees(tile(1, 0)+","+tile(2, 0), "")
	b.sees(".moves li", "recoveredtalk")
	b.sees(".stats", "2 of 3")

	must(n.Send(b.Context(), 3, "waiting "+markup, nil))(b)
	b.open("outbox")
	b.sees("td", "waiting "+markup)
	b.click("main button", "Retry now")
	b.sees(".notices .good", "tried again")
}

func (c *cluster) unreachable(b browser) {
	b.failing("net::ERR_")
	b.failing("status of 503")
	testkit.Check(b, c.node(1).host.Close())
	b.sees("main .problem", "does not answer")
	b.sees(".sidebar", "Unreachable")
	b.sees("td", "waiting "+markup)
	b.do(chromedp.Navigate("about:blank")) // or it would keep trying
}
