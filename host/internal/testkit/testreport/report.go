package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// event is a line of `go test -json`, as `go doc test2json` describes it.
type event struct{ Action, Package, Test, Output string }

// reporter holds back each test's output until it knows how the test ended.
type reporter struct {
	out      io.Writer
	allowed  skipList
	pending  map[testID][]string
	passed   int
	problems []error
}

// report prints the results that it reads, and returns all the reasons for which the run must fail.
func report(in io.Reader, out io.Writer, allowed skipList) error {
	r := &reporter{out: out, allowed: allowed, pending: map[testID][]string{}}
	lines := bufio.NewScanner(in)
	lines.Buffer(nil, 16<<20)
	for lines.Scan() {
		var e event
		err := json.Unmarshal(lines.Bytes(), &e)
		if err != nil {
			fmt.Fprintln(out, lines.Text()) // a message of the go command itself
			continue
		}
		r.handle(e)
	}
	if lines.Err() != nil {
		return fmt.Errorf("read the results: %w", lines.Err())
	}
	if r.passed == 0 {
		r.problems = append(r.problems, errors.New("no test passed"))
	}
	return errors.Join(r.problems...)
}

func (r *reporter) handle(e event) {
	id := testID{e.Package, e.Test}
	switch e.Action {
	case "build-output":
		fmt.Fprint(r.out, e.Output)
	case "output":
		// Plain `go test` prints neither the progress lines nor a package's closing PASS.
		if !strings.HasPrefix(e.Output, "=== ") && e.Output != "PASS\n" {
			r.pending[id] = append(r.pending[id], e.Output)
		}
	case "pass", "fail", "skip":
		if e.Test == "" {
			r.endPackage(id, e.Action)
		} else {
			r.endTest(id, e.Action)
		}
	}
}

func (r *reporter) endTest(id testID, result string) {
	reason, listed := r.allowed[id]
	switch {
	case result == "pass":
		r.passed++
	case result == "fail":
		r.flush(id)
	case listed:
		fmt.Fprintf(r.out, "skip\t%s\t%s: %s\n", id.pkg, id.name, reason)
	default:
		r.flush(id)
		r.problems = append(r.problems, fmt.Errorf("%s in %s was skipped, and no list allows that", id.name, id.pkg))
	}
	delete(r.pending, id)
}

func (r *reporter) endPackage(id testID, result string) {
	if result == "fail" {
		r.flushUnfinished(id.pkg)
		r.problems = append(r.problems, fmt.Errorf("%s failed", id.pkg))
	}
	r.flush(id)
}

// flushUnfinished prints the output of the tests that a panic or a time-out cut short.
func (r *reporter) flushUnfinished(pkg string) {
	var names []string
	for id := range r.pending {
		if id.pkg == pkg && id.name != "" {
			names = append(names, id.name)
		}
	}
	slices.Sort(names)
	for _, name := range names {
		fmt.Fprintf(r.out, "--- UNFINISHED: %s\n", name)
		r.flush(testID{pkg, name})
	}
}

func (r *reporter) flush(id testID) {
	fmt.Fprint(r.out, strings.Join(r.pending[id], ""))
	delete(r.pending, id)
}
