//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestApprovalPrintsATokenThatNoRecordHolds(t *testing.T) {
	dir := t.TempDir()
	node := meshhost(t, dir, "serve", "--log-level", "debug")
	device := connect(t, node.URL(), -1)
	ask := func(name string) (id string) {
		entry, err := device.Pair(t.Context(), strings.TrimSpace(shell(t, dir, "meshhost pair code")), name)
		testkit.Check(t, err)
		return entry.ID
	}
	id := ask("ada")
	printed := shell(t, dir, "meshhost pair approve "+id)
	match := regexp.MustCompile(`^ada  approved\n(dt_[0-9a-f]{32})\n$`).FindStringSubmatch(printed)
	if match == nil {
		t.Fatalf("the approval printed %q", printed)
	}
	token := match[1]
	status, reply := testkit.Ask(t, "POST "+node.URL()+"/api/hub/heartbeat", `{"agent_id": "ada"}`, "x-api-key", token)
	if status != 200 {
		t.Errorf("a heartbeat with the printed token got %d %s", status, reply)
	}
	if got := shell(t, dir, "meshhost pair reject "+ask("eve")); got != "eve  rejected\n" {
		t.Errorf("a rejection printed %q", got)
	}

	var trail string
	testkit.Eventually(t, "the audit trail has the approval's outcome", func() bool {
		trail = shell(t, dir, "meshhost admin audit --json")
		return regexp.MustCompile(id + `/approve[^}]*"outcome":"ok"`).MatchString(trail)
	})
	secret := strings.TrimPrefix(token, "dt_")
	for name, text := range map[string]string{
		"the audit trail": trail,
		"the list":        shell(t, dir, "meshhost pair list --json"),
		"the revocation":  shell(t, dir, "meshhost pair revoke --json "+id),
		"the log":         node.Output(),
	} {
		if strings.Contains(text, secret) {
			t.Errorf("%s has the token: %s", name, text)
		}
	}
	node.Crash()
	if onDisk(t, dir, secret) {
		t.Error("the data folder has the token")
	}
}

func TestTheChatixiaAgent(t *testing.T) {
	const page = "docs/pairing.md"
	program := filepath.Join(testkit.Root(), ".tools", "chatixia", "bin", "chatixia")
	if _, err := os.Stat(program); err != nil {
		testkit.Missing(t, "needs the chatixia agent, which `.ci/setup --all` gets: %v", err)
	}
	t.Setenv("PATH", filepath.Dir(program)+string(os.PathListSeparator)+os.Getenv("PATH"))
	t.Setenv("no_proxy", "*")
	t.Setenv("PYTHONUNBUFFERED", "1")
	dir := t.TempDir()
	url := meshhost(t, dir, "serve", "--registry-open").URL()
	manifest := strings.Replace(blocks(t, page, "yaml")[0], "http://127.0.0.1:7700", url, 1)
	write(t, filepath.Join(dir, "agent.yaml"), manifest)
	write(t, filepath.Join(dir, "no-sidecar"), blocks(t, page, "python")[0])

	// The page has the reader copy two values from earlier output.
	sessions := blocks(t, page, "console")
	runSession(t, dir, strings.NewReplacer(
		"approve ID", `approve "$(meshhost pair list | awk '$2 == "ada" {print $1}')" | tee approval`,
		"DEVICE_TOKEN", `"$(tail -n 1 approval)"`,
	).Replace(sessions[0]))

	// The tasks are submitted first, so that they need not wait 15 s for the second heartbeat.
	listing := strings.TrimSpace(shell(t, dir, "meshhost task submit list_agents '{}'"))
	submit, rest, _ := strings.Cut(strings.TrimPrefix(sessions[1], "$ "), "\n")
	submitter := testkit.Start(t, testkit.Command(dir, "sh", "-c", "exec "+submit))
	testkit.Eventually(t, "the task waits", func() bool {
		return strings.Contains(shell(t, dir, "meshhost task list"), "user_intervention")
	})
	agent := testkit.Start(t, testkit.Command(dir, program, "run"))
	agent.Await("connected to mesh")
	result, rest, _ := strings.Cut(rest, "\n")
	submitter.Await(regexp.QuoteMeta(result))
	runSession(t, dir, rest)
	testkit.Eventually(t, "the agent lists itself", func() bool {
		return strings.Contains(shell(t, dir, "meshhost task show --json "+listing), "**ada** **(you)** [active]")
	})

	testkit.Check(t, agent.Signal(os.Interrupt))
	agent.Await("Deregistered ada")
	if list := shell(t, dir, "meshhost agent list"); strings.Contains(list, "ada") {
		t.Errorf("the agent is still listed: %s", list)
	}
}
