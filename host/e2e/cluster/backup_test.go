//go:build unix

package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

const accounts, opening = 12, 1000

func (c *cluster) openAccounts() {
	c.node(1).deploy("accounts", testkit.Plugin(c.T, "examples/accounts"), client.PoolSpec{Containers: 8, Allow: client.Allow{Send: []string{"accounts"}}})
	for i := range accounts {
		must(c.node(1).Call(c.Context(), client.Call{Pool: "accounts", Method: "deposit", Key: fmt.Sprint(i), Body: fmt.Appendf(nil, `{"amount":%d}`, opening)}))(c)
	}
}

func (c *cluster) transfer(via *client.Client, worker, round int) error {
	_, err := via.Call(c.Context(), client.Call{Pool: "accounts", Method: "transfer", Key: fmt.Sprint(round % accounts), Body: fmt.Appendf(nil, `{"amount":1,"to":"%d"}`, (round+1+worker)%accounts)})
	return err
}

func (c *cluster) awaitTotal() {
	testkit.Eventually(c.T, "the accounts have their total", func() bool {
		total := 0
		for i := range accounts {
			balance, _ := strconv.Atoi(string(must(c.client(1).Call(c.Context(), client.Call{Pool: "accounts", Method: "balance", Key: fmt.Sprint(i), Body: []byte("{}")}))(c).Body))
			total += balance
		}
		return total == accounts*opening
	})
}

// restored makes a new cluster of a backup.
func (c *cluster) restored(file string, size int) *cluster {
	next := &cluster{T: c.T, Network: testkit.NewNetwork(c.T), flags: flags{"rebalance-delay": "1s", "probe-profile": "conservative"}}
	first := next.add(nil)
	first.seedCache()
	if output, err := testkit.Command(c.TempDir(), testkit.Binary, "restore", file, "--data", first.flags["data"]).CombinedOutput(); err != nil {
		c.Fatalf("%v: %s", err, output)
	}
	for first.start(); len(next.nodes) < size; {
		next.add(nil).start()
	}
	return next
}

func TestABackupUnderLoadIsOfOneMoment(t *testing.T) {
	c := processes(t, 4, steady)
	c.openAccounts()
	token := must(c.node(1).CreateToken(t.Context(), client.TokenSpec{Name: "kept", Scopes: []client.Scope{"read"}}))(c).Secret
	task := must(c.client(1).Submit(t.Context(), client.TaskSpec{Skill: "x", TTL: new(int64(3600))}))(c)
	files := []string{filepath.Join(t.TempDir(), "a"), filepath.Join(t.TempDir(), "b")}
	c.busy(8, c.transfer, func() {
		for i, file := range files {
			c.node(4-i).cli("backup", file)
		}
	})
	for _, n := range c.nodes {
		n.crash()
	}
	for i, size := range []int{1, 2} {
		next := c.restored(files[i], size)
		for round := range 30 {
			testkit.Check(t, next.transfer(next.client(size), 0, round))
		}
		next.awaitTotal()
		if status, reply := testkit.Ask(t, "GET "+next.node(size).url()+"/api/hub/tasks/"+task, "", "x-api-key", token); status != 200 {
			t.Errorf("the task or the token is gone: %s", reply)
		}
		next.node(1).awaitLayout(size)
		if containers, _ := next.node(1).shares(); containers[size-1] != 8/size {
			t.Errorf("the nodes have %v containers", containers)
		}
	}
}

func TestWhatIsLeftOfALostQuorumIsSalvaged(t *testing.T) {
	c := processes(t, 3, steady)
	c.openAccounts()
	c.node(1).cli("backup", filepath.Join(t.TempDir(), "only so that all have caught up"))
	for _, n := range c.nodes {
		n.crash()
	}
	testkit.Check(t, os.RemoveAll(c.node(1).flags["data"]))
	file := filepath.Join(t.TempDir(), "salvaged")
	salvage := func(nodes ...*node) string {
		args := []string{"admin", "salvage", file}
		for _, n := range nodes {
			args = append(args, n.flags["data"])
		}
		output, _ := testkit.Command(t.TempDir(), testkit.Binary, args...).CombinedOutput()
		return string(output)
	}
	if report := salvage(c.node(2), c.node(3)); report != "nothing that was acknowledged is lost\n" {
		t.Error(report)
	}
	if report := salvage(c.node(3)); strings.Count(report, "may lack its last writes") != 9 || !strings.Contains(report, "accounts/7") {
		t.Error(report)
	}
	c.restored(file, 1).awaitTotal()
}
