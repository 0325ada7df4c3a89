package cluster

import (
	"cmp"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

var (
	chaosTime  = flag.Duration("chaos", 0, "how long TestChaos causes faults; it is skipped without this")
	chaosSeed  = flag.Uint64("chaos-seed", 0, "picks TestChaos's faults, their victims and their lengths; 0 for any")
	chaosNodes = flag.Int("chaos-nodes", 3, "the size of TestChaos's cluster, 3 or more")
)

// fault harms a node, and gives what undoes that.
type fault struct {
	name  string
	cause func(c *chaos, victim *node) (undo func())
}

var faults = []fault{
	{"partition", func(c *chaos, victim *node) func() {
		c.deafen(victim, c.besides(victim)...)
		return c.silence(victim)
	}},
	{"deaf", func(c *chaos, victim *node) func() {
		c.deafen(victim, c.besides(victim)...)
		return func() {}
	}},
	{"mute", (*chaos).silence},
	{"one path", func(c *chaos, victim *node) func() {
		c.deafen(victim, c.besides(victim)[c.random.IntN(len(c.nodes)-1)])
		return func() {}
	}},
	{"kill", func(c *chaos, victim *node) func() {
		victim.crash()
		return func() { c.boot(victim) }
	}},
	{"pause", func(c *chaos, victim *node) func() {
		testkit.Check(c.T, victim.process.Signal(syscall.SIGSTOP))
		return func() { testkit.Check(c.T, victim.process.Signal(syscall.SIGCONT)) }
	}},
	{"low disk", func(c *chaos, victim *node) func() { return c.exhaust(victim, 128<<20) }},
	// The last of it goes once the node has noticed, since a write that loses its room midway is a crash.
	{"full disk", func(c *chaos, victim *node) func() {
		undo := c.exhaust(victim, 16<<20)
		time.Sleep(time.Second)
		free := c.fill(victim, 0)
		return func() { free(); undo() }
	}},
}

type chaos struct {
	*lab
	history *history
	random  *rand.Rand
	caused  map[string]int
	// dropped counts packets, and checked the calls that are known to be linearizable.
	dropped, checked int
}

// TestChaos runs itself again in namespaces of its own, and there causes faults under load.
func TestChaos(t *testing.T) {
	if *chaosTime == 0 {
		t.Skip("runs only with -chaos DURATION")
	}
	if *chaosNodes < 3 {
		t.Fatalf("-chaos-nodes is %d, and it takes 3 to outlast a fault", *chaosNodes)
	}
	if os.Getenv(insideEnv) != "" {
		runChaos(t)
		return
	}
	for _, tool := range []string{"ip", "nft", "nsenter"} {
		if _, err := exec.LookPath(tool); err != nil {
			t.Fatalf("needs iproute2, nftables and util-linux: %v", err)
		}
	}
	inside := inLab(os.Args[0], "-test.run=^TestChaos$", "-test.v", "-chaos="+chaosTime.String(),
		fmt.Sprint("-chaos-seed=", cmp.Or(*chaosSeed, 1+rand.Uint64N(1e9))), fmt.Sprint("-chaos-nodes=", *chaosNodes))
	inside.Env, inside.Stdout, inside.Stderr = append(os.Environ(), insideEnv+"=1"), os.Stdout, os.Stderr
	testkit.Check(t, inside.Run())
}

func runChaos(t *testing.T) {
	t.Logf("-chaos-seed=%d", *chaosSeed)
	c := &chaos{lab: newLab(t, *chaosNodes, nil), random: rand.New(rand.NewPCG(*chaosSeed, 1)), caused: map[string]int{}}
	c.history = (&history{c: c.cluster, exact: true}).start()
	end := time.Now().Add(*chaosTime)
	goesOn := func() bool { return time.Now().Before(end) && !t.Failed() }
	for {
		for _, kind := range c.random.Perm(len(faults)) {
			if goesOn() {
				c.round(faults[kind])
			}
		}
		if c.audit(); !goesOn() {
			break
		}
		c.history.resume()
	}
	if c.caused["partition"] > 0 && c.dropped == 0 {
		t.Error("the partitions dropped no packet")
	}
	failures := map[client.Code]int{}
	for _, err := range c.history.failures {
		if refusal, answered := errors.AsType[*client.Error](err); answered {
			failures[refusal.Code]++
		} else {
			failures["no answer"]++
		}
	}
	t.Logf("seed %d, %d nodes: faults %v; %d packets dropped; %d calls checked; failed attempts %v", *chaosSeed, len(c.nodes), c.caused, c.dropped, c.checked, failures)
}

// round causes a fault, through which the other nodes must carry on. One time in three a second
// node then fails too, which may cost the quorum.
func (c *chaos) round(first fault) {
	victims := c.random.Perm(len(c.nodes))
	victim, second := c.nodes[victims[0]], faults[c.random.IntN(len(faults))]
	container, double := c.random.IntN(tallies), c.random.IntN(3) == 0
	hold, rest := time.Duration(c.random.IntN(3000))*time.Millisecond, time.Duration(c.random.IntN(1000))*time.Millisecond

	c.awaitAllAlive()
	victim.own(container)
	began := time.Now()
	undo := []func(){c.cause(first, victim)}
	time.Sleep(hold)
	c.awaitService(first, victim)
	if double {
		undo = append(undo, c.cause(second, c.nodes[victims[1]]))
		time.Sleep(hold)
	}
	c.dropped += c.reconnect()
	for _, step := range undo {
		step()
	}
	c.history.progress()
	c.Logf("all containers take writes again, %s after the fault began", time.Since(began).Round(time.Millisecond))
	time.Sleep(rest)
}

func (c *chaos) cause(f fault, victim *node) (undo func()) {
	c.Logf("%s: node %d", f.name, victim.id)
	c.caused[f.name]++
	return f.cause(c, victim)
}

func (c *chaos) besides(n *node) []*node {
	return slices.Concat(c.nodes[:n.id-1], c.nodes[n.id:])
}

func (c *chaos) silence(victim *node) func() {
	for _, other := range c.besides(victim) {
		c.deafen(other, victim)
	}
	return func() {}
}

// exhaust leaves a node little disk. It must stay up and say so, and take writes again afterwards.
func (c *chaos) exhaust(victim *node, leave int64) func() {
	free := c.fill(victim, leave)
	await := func(full bool) {
		testkit.Eventually(c.T, fmt.Sprintf("node %d reports disk_full=%v", victim.id, full), func() bool {
			return must(victim.Status(c.Context()))(c.cluster).DiskFull == full
		})
	}
	await(true)
	_, err := victim.Append(c.Context(), "chaos", []byte("refused"))
	c.refused(err, client.DiskFull, "disk")
	return func() {
		await(true)
		free()
		await(false)
		must(victim.Append(c.Context(), "chaos", []byte("taken")))(c.cluster)
	}
}

// awaitService waits until each container has answered the load's writes. Only a node that is low on
// disk keeps its containers while it refuses them, and so holds up clients that must learn an outcome.
func (c *chaos) awaitService(f fault, victim *node) {
	if f.name != "low disk" {
		c.history.progress()
		return
	}
	witness := c.besides(victim)[0]
	for container := range tallies {
		s := testkit.Addition{Container: container, Amount: 1}
		op := porcupine.Operation{Input: s, Call: int64(time.Since(c.history.began))}
		reply, err := c.connect(time.Minute, witness).Call(c.Context(), callOf(s))
		if client.CodeOf(err) == client.DiskFull && witness.owners("tally")[container] == byte('0'+victim.id) {
			continue
		}
		testkit.Check(c.T, err)
		op.Output, op.Return = int(binary.LittleEndian.Uint32(reply.Body)), int64(time.Since(c.history.began))
		c.history.add(op)
	}
}

// audit ends the load and checks its history, and that every node reads each container as the sum of what was
// acknowledged. It leaves only those sums in the history, as the checker's memory grows with its square.
func (c *chaos) audit() {
	h := c.history
	c.awaitAllAlive()
	h.check()
	var sums [tallies]int
	for _, op := range h.ops {
		sums[op.Input.(testkit.Addition).Container] += op.Input.(testkit.Addition).Amount
		if op.Return > 0 {
			c.checked++
		}
	}
	h.ops = nil
	for container, sum := range sums {
		for _, n := range c.nodes {
			reply := must(c.connect(time.Minute, n).Call(c.Context(), callOf(testkit.Addition{Container: container, Amount: 0})))(c.cluster)
			if count := int(binary.LittleEndian.Uint32(reply.Body)); count != sum {
				c.Errorf("node %d reads container %d as %d, and %d were acknowledged", n.id, container, count, sum)
			}
		}
		h.ops = append(h.ops, porcupine.Operation{Input: testkit.Addition{Container: container, Amount: sum}, Output: sum})
	}
	c.Logf("the acknowledged counts are %v", sums)
}
