//go:build unix

package dashboard

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// patience is longer than any step of a healthy run needs.
const patience = time.Minute

// browser is a tab on one node's dashboard. It fails the test on any error in its
// console, and on any request to another origin or with the token in its URL.
type browser struct {
	*testing.T
	ctx    context.Context
	origin string
	*record
}

type record struct {
	sync.Mutex
	faults   []string
	requests int
	// expected has parts of the browser's reports of requests that a test makes fail.
	expected []string
}

func findChromium(t *testing.T) (path string) {
	if testing.Short() {
		t.Skip("runs a browser")
	}
	var err error
	for _, name := range []string{"google-chrome", "chromium-browser", "chromium"} {
		if found, lack := exec.LookPath(name); lack == nil {
			path = found
		} else {
			err = lack
		}
	}
	if path == "" {
		testkit.Missing(t, "needs Chromium or Chrome, which `just setup` gets: %v", err)
	}
	return path
}

func launch(t *testing.T, chromium, origin string) browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(chromium), chromedp.WindowSize(1360, 900),
		chromedp.StartTimeout(patience), chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	for _, flag := range []string{"disable-background-networking", "disable-component-update", "disable-sync", "disable-quic", "no-first-run"} {
		options = append(options, chromedp.Flag(flag, true))
	}
	allocator, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(allocator)
	b := browser{T: t, ctx: ctx, origin: origin, record: &record{}}
	t.Cleanup(func() {
		closeTab()
		b.Lock()
		defer b.Unlock()
		if b.requests == 0 {
			t.Error("the browser reported no requests, so none was checked")
		}
		for _, fault := range b.faults {
			t.Error(fault)
		}
	})
	testkit.Check(t, chromedp.Listen(ctx, b.hear))
	b.do(chromedp.Navigate(origin + "/"))
	return b
}

func (b browser) hear(event any) {
	b.Lock()
	defer b.Unlock()
	fault := func(format string, args ...any) { b.faults = append(b.faults, fmt.Sprintf(format, args...)) }
	switch e := event.(type) {
	case *runtime.EventExceptionThrown:
		details, _ := json.Marshal(e.ExceptionDetails)
		fault("the page threw %s", details)
	case *runtime.EventConsoleAPICalled:
		fault("the page called console.%s", e.Type)
	case *log.EventEntryAdded:
		report := e.Entry.Text + " " + e.Entry.URL
		isExpected := e.Entry.Source == "network" && slices.ContainsFunc(b.expected, func(part string) bool { return strings.Contains(report, part) })
		if e.Entry.Level == "error" && !isExpected {
			fault("the console has %s", report)
		}
	case *network.EventRequestWillBeSent:
		url := e.Request.URL
		if b.requests++; !strings.HasPrefix(url, b.origin+"/") || strings.Contains(url, adminToken) || strings.Contains(url, "mh_") {
			fault("the page asked for %s", url)
		}
	}
}

// step runs a part of a test, and ends the test if that fails, as later parts build on it.
func (b browser) step(name string, run func(browser)) {
	if !b.Run(name, func(t *testing.T) { run(browser{t, b.ctx, b.origin, b.record}) }) {
		b.FailNow()
	}
}

// failing lets requests fail in a way, until the step ends.
func (b browser) failing(report string) {
	b.Lock()
	defer b.Unlock()
	b.expected = append(b.expected, report)
	b.Cleanup(func() {
		b.Lock()
		defer b.Unlock()
		b.expected = nil
	})
}

func (b browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	testkit.Check(b.T, chromedp.Do(ctx, actions...))
}

// find is a script's function that gives the first element of a selector that has some text.
const find = `const find = (selector, text = "") => [...document.querySelectorAll(selector)].find((e) => e.textContent.includes(text));`

// until runs the body of a function, which has args, in the page until it returns true.
func (b browser) until(body string, args ...any) {
	b.Helper()
	encoded, err := json.Marshal(args)
	testkit.Check(b.T, err)
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	tick := time.NewTicker(20 * time.Millisecond)
	defer tick.Stop()
	for ; ctx.Err() == nil; <-tick.C {
		var done bool
		if done, err = chromedp.Run(ctx, chromedp.Evaluate[bool](fmt.Sprintf("!!((args) => { %s %s })(%s)", find, body, encoded))); done {
			return
		} else if ctx.Err() == nil {
			testkit.Check(b.T, err)
		}
	}
	page, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText"))
	b.Fatalf("gave up on %s with %q; the page says:\n%s", body, args, page)
}

// sees waits for a visible element with some text. It also fails if markup from the test's data has become elements.
func (b browser) sees(selector, text string) {
	b.Helper()
	b.until(`if (find(".injected") || window.injected) throw new Error("markup was parsed"); return find(...args)?.checkVisibility()`, selector, text)
}

func (b browser) lacks(selector, text string) {
	b.Helper()
	b.until(`return !find(...args)`, selector, text)
}

// click waits until a pointer could reach an element, and clicks it in the same turn, so that no redraw comes between.
func (b browser) click(selector, text string) {
	b.Helper()
	b.until(`const e = find(...args);
		e?.scrollIntoView({block: "center"});
		const box = e?.getBoundingClientRect();
		if (!e?.contains(document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2))) return false;
		e.click();
		return true`, selector, text)
}

// fill types over what a field has.
func (b browser) fill(name, text string) {
	b.Helper()
	b.until(`const e = find("[name=" + args[0] + "]"); e?.focus(); e?.select(); return e === document.activeElement`, name)
	_, err := chromedp.Call(b.ctx, input.InsertText, input.InsertTextParams{Text: text})
	testkit.Check(b.T, err)
}

func (b browser) choose(name, value string) {
	b.Helper()
	b.until(`const e = find("select[name=" + args[0] + "]"); if (e) e.value = args[1]; return e?.value === args[1]`, name, value)
}

// submit confirms the dialog, and waits for the notice of its success.
func (b browser) submit(notice string) {
	b.Helper()
	b.click("dialog .primary", "")
	b.sees(".notices .good", notice)
	b.lacks("dialog", "")
}

// open goes to a view by the menu.
func (b browser) open(view string) {
	b.Helper()
	b.click(".sidebar nav a", view)
	b.sees(fmt.Sprintf("[data-view=%s][aria-busy=false]", view), "")
}

func (b browser) signIn(token string) {
	b.Helper()
	b.fill("token", token)
	b.click(".gate button", "Sign in")
}
