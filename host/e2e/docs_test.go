//go:build unix

package e2e

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// checkout copies what building a plugin needs, so that tests can edit it.
func checkout(t *testing.T) string {
	dir := t.TempDir()
	for _, pattern := range []string{"go.*", "abi/*.go", "sdk/go/*.go", "sdk/go/*/*.go", "sdk/go/*/*/*.go", "examples/*.yaml", "examples/*.jsonl", "examples/*/*.go", "examples/*/*.yaml"} {
		paths, _ := filepath.Glob(filepath.Join(testkit.Root(), pattern))
		for _, path := range paths {
			write(t, filepath.Join(dir, strings.TrimPrefix(path, testkit.Root())), read(t, path))
		}
	}
	return dir
}

func blocks(t *testing.T, page, language string) (found []string) {
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(read(t, filepath.Join(testkit.Root(), page)), -1) {
		found = append(found, match[1])
	}
	if len(found) == 0 {
		t.Fatalf("%s has no %s block", page, language)
	}
	return found
}

func shell(t *testing.T, dir, script string, env ...string) string {
	t.Helper()
	cmd := testkit.Command(dir, "sh", "-ec", script)
	cmd.Env = append(cmd.Env, env...)
	var problems strings.Builder
	cmd.Stderr = &problems
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", script, err, out, &problems)
	}
	return string(out)
}

func TestReadmeCommand(t *testing.T) {
	dir := checkout(t)
	arguments, found := strings.CutPrefix(blocks(t, "README.md", "sh")[0], "go run ./cmd/meshhost ")
	if !found {
		t.Fatal("the README's first command is not the one that runs meshhost")
	}
	var dev *testkit.Process
	curl := func(want string) {
		t.Helper()
		if got := shell(t, dir, dev.Await(`(curl .*)\n`)); got != want {
			t.Fatalf("the printed line gave %q, not %q", got, want)
		}
	}
	dev = meshhost(t, dir, strings.Fields(arguments)...)
	curl("1")
	dev.Crash()
	dev = meshhost(t, dir, strings.Fields(arguments)...)
	curl("2")
	ends(t, dir, true, "2", "call", "counter", "get", "--key", "demo")

	source := filepath.Join(dir, "examples", "counter", "main.go")
	good := read(t, source)
	write(t, source, good+"\nvar _ = oops\n")
	dev.Await(`(?s)undefined: oops.*still serving`)
	curl("3")
	write(t, source, strings.Replace(good, "int64(1)", "int64(10)", 1))
	dev.Await("serving counter version 2")
	curl("13")
}

// In a console block, each $ line is run, and the words of each line below it
// must show in its output; ... stands for anything.
func TestConsoleSessions(t *testing.T) {
	for _, page := range []string{"docs/cli.md", "docs/registry.md", "docs/journal.md", "docs/summarizers.md", "docs/scheduler.md", "docs/http-api.md", "docs/bus.md", "docs/streams.md", "docs/messages.md", "docs/delivery.md", "docs/security.md", "docs/operations.md", "docs/observability.md", "docs/scaling.md"} {
		dir := checkout(t)
		url := meshhost(t, dir, "serve").URL()
		token := strings.TrimSpace(read(t, filepath.Join(dir, "meshhost-data", "token")))
		runSession(t, dir, strings.Join(blocks(t, page, "console"), ""), "URL="+url, "TOKEN="+token)
	}
}

func runSession(t *testing.T, dir, session string, env ...string) {
	for _, step := range strings.Split("\n"+session, "\n$ ")[1:] {
		command, want, _ := strings.Cut(step, "\n")
		got := strings.Join(strings.Fields(shell(t, dir, command, env...)), " ")
		for line := range strings.Lines(want) {
			pattern := strings.ReplaceAll(regexp.QuoteMeta(strings.Join(strings.Fields(line), " ")), `\.\.\.`, ".*")
			if !regexp.MustCompile(`(^| )` + pattern + `( |$)`).MatchString(got) {
				t.Errorf("%s printed %q, without %q", command, got, line)
			}
		}
	}
}

// The page's nodes are moved to a loopback address of their own.
func TestClusterSession(t *testing.T) {
	api, _, _ := testkit.NewNetwork(t).Add(1)
	dir, relocate := checkout(t), strings.NewReplacer("127.0.0.1:", api[:strings.Index(api, ":")+1])
	var env []string
	for line := range strings.Lines(relocate.Replace(blocks(t, "docs/cluster.md", "sh")[0])) {
		if command, background := strings.CutSuffix(line, "&\n"); background {
			cmd := testkit.Command(dir, "sh", "-c", "exec "+command)
			cmd.Env = append(cmd.Env, env...)
			testkit.Start(t, cmd).URL()
		} else {
			env = strings.Fields(shell(t, dir, line+"env | grep _SECRET="))
		}
	}
	runSession(t, dir, relocate.Replace(blocks(t, "docs/cluster.md", "console")[0]))
}

func TestTheGrantsExample(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "pool.yaml"), strings.Replace(blocks(t, "docs/grants.md", "yaml")[0], "/srv/shared/reports", dir, 1))
	write(t, filepath.Join(dir, "report.wasm"), string(wasmtest.Echo()))
	meshhost(t, dir, "serve", "--folder-roots", dir).URL()
	runSession(t, dir, "$ meshhost module load report.wasm\n$ meshhost pool create report -f pool.yaml\nallow folders /data\nallow secrets api_key\n")
}

func TestGoBlocks(t *testing.T) {
	dir, code := checkout(t), blocks(t, "docs/sdk-go.md", "go")
	write(t, filepath.Join(dir, "greeter", "main.go"), code[0])
	write(t, filepath.Join(dir, "greeter", "main_test.go"), code[1])
	shell(t, dir, "go test ./greeter && meshhost build greeter")

	program := filepath.Join(dir, "embed.go")
	write(t, program, blocks(t, "docs/embedding.md", "go")[0])
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "counter.wasm"), testkit.Plugin(t, "examples/counter"), 0o600))
	if got := shell(t, testkit.Root(), `go run "$P" "$W"`, "P="+program, "W="+filepath.Join(dir, "counter.wasm")); got != "5\n" {
		t.Errorf("the embedding example printed %q", got)
	}
}

func TestGuestOfTheABIManual(t *testing.T) {
	testkit.NeedTools(t, "wat2wasm") // from wabt
	dir := t.TempDir()
	write(t, filepath.Join(dir, "last.wat"), blocks(t, "docs/abi.md", "wat")[0])
	meshhost(t, dir, "serve").URL()
	shell(t, dir, "wat2wasm last.wat; meshhost module load last.wasm; meshhost pool create last; meshhost call last m first")
	ends(t, dir, false, "too long (plugin_error)", "call", "last", "m", strings.Repeat("x", 1025))
	ends(t, dir, true, "first", "call", "last", "m", "second")
}

func TestThePagesNameOnlyTestsAndFilesThatExist(t *testing.T) {
	functions := shell(t, testkit.Root(), `grep -rhE '^func (Test|Benchmark)' --include '*_test.go' abi host internal plugins sdk`)
	pages, _ := filepath.Glob(filepath.Join(testkit.Root(), "docs", "*.md"))
	anchors := func(page string) string {
		headings := strings.Join(regexp.MustCompile(`(?m)^#+ .*\n`).FindAllString(read(t, page), -1), "")
		return strings.NewReplacer("# ", "#", " ", "-", "`", "", ",", "", "'", "").Replace(strings.ToLower(headings))
	}
	for _, page := range append(pages, filepath.Join(testkit.Root(), "README.md")) {
		text := regexp.MustCompile("(?s)```.*?```").ReplaceAllString(read(t, page), "")
		for _, name := range regexp.MustCompile("`((?:Test|Benchmark)\\w+)`").FindAllStringSubmatch(text, -1) {
			if !strings.Contains(functions, "func "+name[1]+"(") {
				t.Errorf("%s names %s", page, name[1])
			}
		}
		for _, link := range regexp.MustCompile(`\]\(([\w./-]*)(#[\w-]+)?\)`).FindAllStringSubmatch(text, -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			if _, err := os.Stat(target); err != nil || link[2] != "" && !strings.Contains(anchors(target), link[2]+"\n") {
				t.Errorf("%s links to %s%s", page, link[1], link[2])
			}
		}
	}
}
