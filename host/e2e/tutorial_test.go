//go:build unix

package e2e

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestGoTutorial(t *testing.T) { followTutorial(t, "docs/tutorial-go.md") }

func TestRustTutorial(t *testing.T) {
	followTutorial(t, "docs/tutorial-rust.md", testkit.NewRustFlags(t)...)
}

// followTutorial takes a page's blocks in order. An sh block is the second terminal's
// command, and a text block what that prints. newFlags are added to the command that makes the project.
func followTutorial(t *testing.T, page string, newFlags ...string) {
	newCommand := strings.Join(append([]string{"$ meshhost new"}, newFlags...), " ")
	dir := t.TempDir()
	var second *testkit.Process
	for _, block := range regexp.MustCompile("(?s)```(\\w*)\n(.*?)```").FindAllStringSubmatch(read(t, filepath.Join(testkit.Root(), page)), -1) {
		switch language, text := block[1], block[2]; language {
		case "console":
			runSession(t, dir, strings.Replace(text, "$ meshhost new", newCommand, 1))
		case "sh":
			second = testkit.Start(t, testkit.Command(dir, "sh", "-c", "exec "+text))
		case "text":
			second.Await(regexp.QuoteMeta(strings.TrimSpace(text)))
		case "diff":
			file, lines, _ := strings.Cut(strings.TrimPrefix(text, "--- "), "\n")
			before, after := regexp.MustCompile(`(?m)^(\+.*\n| )`), regexp.MustCompile(`(?m)^[+ ]`)
			replaceIn(t, filepath.Join(dir, file), before.ReplaceAllString(lines, ""), after.ReplaceAllString(lines, ""))
		default:
			t.Fatalf("%s has a block of %q, which no test follows", page, language)
		}
	}
	if second == nil {
		t.Fatalf("%s starts no node", page)
	}
}
