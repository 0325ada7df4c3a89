package sim

import (
	"encoding/binary"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
)

// A sole voter claims a container without a commit. So each try after a failed write finds the container's
// timers and messages anew, and that must not keep a stopping node trying for ever.
func TestALoneNodeWhoseDiskFailsStopsThoughTimersAndMessagesAreDue(t *testing.T) {
	onCalmCluster(t, 1, func(t *testing.T, s *storm) {
		s.putPool("marker")
		for round := range 60 {
			failed := s.machines[0].run.Load()
			var callers sync.WaitGroup
			for caller := range 6 {
				// Each call sends a message, and sets a timer that is due at once or just after its commit.
				callers.Go(func() {
					for i := 0; ; i++ {
						name := fmt.Sprint(round, "/", caller, "/", i)
						due := time.Now().Add(time.Duration(i%2) * 20 * time.Millisecond)
						body := binary.LittleEndian.AppendUint64(nil, uint64(due.UnixNano()))
						body = append(body, abi.Marshal(&abi.Outgoing{Key: name, Body: []byte(name)})...)
						if _, err := failed.direct.Call(s.alive, client.Call{Pool: "marker", Method: "m", Key: name, Body: body}); err != nil {
							return
						}
					}
				})
			}
			time.Sleep(100 * time.Millisecond)
			failed.disk.failing.Store(true)
			callers.Wait()
			select {
			case <-failed.node.Done():
			case <-time.After(time.Minute):
				t.Fatal("the node has not stopped")
			}
			s.checkSettles()
		}
	})
}
