package sim

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// Most of these calls are forwarded, and some are repeated at another owner. The command fails if its
// scratch folder is not empty.
func TestEachRunOfACommandHasItsOwnArgumentsAndScratchFolder(t *testing.T) {
	withPost(t, 3, func(t *testing.T, s *storm, p post) {
		p.load("tool", wasmtest.ArgsCommand(), client.PoolSpec{
			Containers: 6, Args: []string{"-v"}, Allow: client.Allow{Scratch: client.Scratch{Size: 64 << 10}},
		})
		expect := func(args []string, reply client.Reply, err error) {
			want := strings.Join(append([]string{"tool", "-v"}, args...), "\x00") + "\x00"
			if string(reply.Body) != want || err != nil {
				t.Errorf("got %q, %v; want %q", reply.Body, err, want)
			}
		}
		var callers sync.WaitGroup
		for entry := range 3 {
			via := s.patient(entry)
			callers.Go(func() {
				for i := range 30 {
					key := fmt.Sprint(entry, "-", i)
					args := []string{key, "", "two words"}[:i%4]
					reply, err := via.Call(s.alive, client.Call{Pool: "tool", Method: "_start", Key: key, Args: args})
					expect(args, reply, err)
					time.Sleep(s.between(0, 200*time.Millisecond))
				}
			})
		}
		time.Sleep(time.Second)
		s.machines[1].run.Load().kill()
		callers.Wait()

		batch := client.Batch{Pool: "tool"}
		for i := range 30 {
			key := fmt.Sprint(i)
			args := []string{key, ""}[:i%3]
			batch.Calls = append(batch.Calls, client.BatchCall{Method: "_start", Key: key, Args: args})
		}
		s.checkSettles()
		results, err := p.via.Batch(s.alive, batch)
		testkit.Check(t, err)
		nodes := map[int]bool{}
		for i, result := range results {
			expect(batch.Calls[i].Args, result.Reply, result.Err)
			nodes[result.Node] = true
		}
		if len(nodes) < 2 {
			t.Error("no call of the batch was forwarded")
		}
	})
}
