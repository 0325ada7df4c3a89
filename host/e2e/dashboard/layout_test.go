//go:build unix

package dashboard

import (
	"encoding/json"
	"strings"

	"github.com/chromedp/chromedp"

	"github.com/meshhost/meshhost/host/client"
)

const phone, tablet, desktop = 375, 768, 1360

// layoutFaults is a script that lists what makes the page hard to use at its width. A token of more than 24
// characters may be broken, since it may not fit on a line at all.
const layoutFaults = `(() => {
	const faults = [];
	if (document.documentElement.scrollWidth > innerWidth) faults.push("the page scrolls sideways");

	const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
	const range = document.createRange();
	while (texts.nextNode()) {
		for (const token of texts.currentNode.data.matchAll(/(?<!\S)\S{2,24}(?!\S)/g)) {
			for (const word of token[0].matchAll(/[\p{L}\p{N}]{2,}/gu)) {
				range.setStart(texts.currentNode, token.index + word.index);
				range.setEnd(texts.currentNode, token.index + word.index + word[0].length);
				const lines = new Set([...range.getClientRects()].map((box) => Math.round(box.top)));
				if (lines.size > 1) faults.push("the word " + word[0] + " is broken");
			}
		}
	}

	scrollTo(0, 0);
	for (const tab of document.querySelector("dialog") ? [] : document.querySelectorAll("nav [aria-current]")) {
		const box = tab.getBoundingClientRect();
		const shown = tab.contains(document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2));
		if (!shown) faults.push("the current tab " + tab.textContent + " is hidden");
	}
	for (const element of innerWidth < 700 ? document.querySelectorAll("td, button, input, select") : []) {
		const right = element.getBoundingClientRect().right;
		if (right > innerWidth) faults.push("this is past the edge: " + element.outerHTML.slice(0, 80));
	}
	for (const table of innerWidth > 1300 ? document.querySelectorAll(".scroll") : []) {
		if (table.scrollWidth > table.clientWidth) faults.push("a table scrolls sideways");
	}
	return faults.slice(0, 10);
})()`

func (b browser) resize(width int64) {
	b.Helper()
	b.do(chromedp.EmulateViewport(width, 800))
	b.until(`return innerWidth === args[0]`, width)
}

// fits checks the layout of what is shown, and leaves the window at a desktop's width.
func (b browser) fits(what string) {
	b.Helper()
	for _, width := range []int64{phone, tablet, desktop} {
		b.resize(width)
		for _, fault := range must(chromedp.Run(b.ctx, chromedp.Evaluate[[]string](layoutFaults)))(b) {
			b.Errorf("%s at %d px: %s", what, width, fault)
		}
	}
}

// layouts opens each view on a phone, with what the earlier steps have left in it.
func (c *cluster) layouts(b browser) {
	long := strings.Repeat("0123456789abcdef", 20)
	task := client.TaskSpec{Skill: "summarize", Payload: json.RawMessage(`{"digest":"` + long + `"}`)}
	must(c.node(1).Submit(b.Context(), task))(b)
	task.Skill = long[:128]
	must(c.node(1).Submit(b.Context(), task))(b)
	for _, address := range []string{
		"overview", "cluster", "pools", "pools/talk", "modules", "logs/talk", "jobs", "jobs/yearly", "agents", "outbox",
		"streams/long", "streams/cart.45", "streams/cart.58", "journal", "audit",
	} {
		b.resize(phone)
		b.until(`find("main").dataset.left = ""; location.hash = args[0]; return true`, "#/"+address)
		b.sees("main[aria-busy=false]:not([data-left])", "")
		b.fits(address)
	}
	b.open("pools")
	b.click("main button", "Create pool")
	b.sees("dialog", "Create a pool")
	b.fits("the dialog")
	b.click("dialog button", "Cancel")
}
