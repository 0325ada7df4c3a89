//go:build unix

package dashboard

import (
	"fmt"

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// filter types over what the filter of a list has.
func (b browser) filter(list, text string) {
	b.Helper()
	b.until(`const e = find(args[0]); e?.focus(); e?.select(); return e === document.activeElement`,
		fmt.Sprintf("[data-filter=%q] input", list))
	_, err := chromedp.Call(b.ctx, input.InsertText, input.InsertTextParams{Text: text})
	testkit.Check(b.T, err)
}

func (c *cluster) filters(b browser) {
	n, ctx := c.node(1), b.Context()
	report := func(id, skill string) {
		beat := client.Heartbeat{SkillNames: []string{skill}}
		beat.ID = id
		must(n.Heartbeat(ctx, beat, 0))(b)
	}
	b.open("agents")
	b.lacks("[data-filter]", "")
	for i := range 12 {
		report(fmt.Sprintf("worker-%02d", i), []string{"translate", "résumé"}[i%2])
	}

	// Each word may be in another column, and the case does not matter.
	b.filter("agents", "RÉSUMÉ worker-1")
	b.sees("[data-filter=agents]", "Showing 1 of 13.")
	b.lacks("[data-filter=agents]", "only")
	b.sees("td", "worker-11")
	b.lacks("td", "worker-10")

	// A refresh brings a new match, and leaves the focus, the text and the selection.
	b.until(`document.activeElement.setSelectionRange(2, 6); return true`)
	report("worker-100", "résumé")
	b.sees("[data-filter=agents]", "Showing 2 of 14.")
	b.until(`const e = document.activeElement;
		return e.value === "RÉSUMÉ worker-1" && e.selectionStart === 2 && e.selectionEnd === 6`)

	// What is typed is text, neither markup nor a pattern.
	b.filter("agents", markup)
	b.sees("[data-filter=agents]", "Showing 1 of 14.")
	b.filter("agents", ".*")
	b.sees(".vacant", "No row matches")

	for i := range 55 {
		must(n.Submit(ctx, client.TaskSpec{Skill: fmt.Sprintf("chore-%02d", i)}))(b)
	}
	b.sees("td", "chore-54")
	b.filter("tasks", "chore-00")
	b.sees("[data-filter=tasks]", "Showing 0 of 50. The filter searches only the latest 50.")
	b.filter("tasks", "chore-5")
	b.sees("[data-filter=tasks]", "Showing 5 of 50.")
	b.fits("filtered lists")

	for i := range 10 {
		name := fmt.Sprint("shard-", i)
		must(n.PutModule(ctx, name, parrot()))(b)
		must(n.PutPool(ctx, name, client.PoolSpec{Module: name, Containers: 1}))(b)
	}
	b.open("modules")
	b.filter("modules", "talk")
	b.sees("[data-filter=modules]", "Showing 1 of 11.")
	b.lacks("[data-module^=shard]", "")
	b.open("logs")
	b.filter("pools", "shard-7")
	b.until(`return [...document.querySelectorAll(".tabs a")].map((a) => a.textContent).join() === "deaf,shard-7"`)
	b.open("audit")
	b.filter("changes", "modules/shard-3")
	b.sees("[data-filter=changes]", "Showing 1 of")

	// The filter of another view is not carried over, and this one stays when its list becomes short.
	b.open("pools")
	b.sees("td", "talk")
	b.filter("pools", "shard")
	b.sees("[data-filter=pools]", "Showing 10 of 12.")
	for i := range 10 {
		testkit.Check(b, n.DeletePool(ctx, fmt.Sprint("shard-", i)))
	}
	b.sees("[data-filter=pools]", "Showing 0 of 2.")
	b.until(`document.activeElement.select(); return document.activeElement.value === "shard"`)
	b.do(chromedp.KeyEvent(kb.Backspace))
	b.sees("td", "talk")
	b.until(`return document.activeElement.matches("[data-filter=pools] input")`)

	// The node filters streams, so the list is still short for a moment after the filter is emptied.
	b.open("streams")
	b.fill("prefix", "x")
	b.sees(".hint", "No name starts so")
	b.do(chromedp.KeyEvent(kb.Backspace))
	b.sees(".hint", "The first 50 by name")
	b.until(`return document.activeElement.name === "prefix"`)
}
