package sim

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"strconv"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// effects makes calls that each send a message and set a timer, beside a job that ticks each second.
func (l *load) effects() (check func()) {
	via, sent := l.patient(1), 0
	_, err := via.PutJob(l.alive, "tick", client.JobSpec{Cron: "@every 1s", JobCall: client.JobCall{Pool: "marker"}, Overlap: "concurrent"})
	testkit.Check(l.t, err)
	l.every(300*time.Millisecond, func() {
		sent++
		due := binary.LittleEndian.AppendUint64(nil, uint64(time.Now().Add(l.between(0, 3*time.Second)).UnixNano()))
		message := abi.Marshal(&abi.Outgoing{Key: strconv.Itoa(l.intN(100)), Body: []byte(strconv.Itoa(sent))})
		_, err := via.Call(l.alive, client.Call{Pool: "marker", Method: "m", Key: strconv.Itoa(sent), Body: append(due, message...)})
		l.fail("a call that sends", err)
	})
	checkPaused := l.pausedJobs()
	return func() {
		checkPaused()
		calm := time.Now()
		l.await("every message, timer and tick", func() error {
			marks, err := l.marks(via)
			ticked := false
			for mark, times := range marks {
				if ticked = ticked || mark.callback == abi.Job && mark.number > calm.UnixNano(); times > 1 {
					l.t.Fatalf("not exactly once: %s %d took effect %d times", mark.callback, mark.number, times)
				}
			}
			for number := range int64(sent) {
				for _, callback := range []abi.Callback{abi.Call, abi.Message, abi.Timer} {
					if marks[mark{callback, number + 1}] == 0 {
						return cmp.Or(err, fmt.Errorf("not exactly once: %s %d has not taken effect", callback, number+1))
					}
				}
			}
			if !ticked {
				return cmp.Or(err, fmt.Errorf("the job has not run since %s", calm))
			}
			l.add("sends, and as many timers", sent)
			l.add("job ticks", len(marks)-3*sent)
			return nil
		})
	}
}

// mark is an effect: of the call of that number, or of the tick at that time.
type mark struct {
	callback abi.Callback
	number   int64
}

func (l *load) marks(via *client.Client) (map[mark]int, error) {
	marks := map[mark]int{}
	for container := range containers {
		for after, more := []byte(nil), true; more; {
			page, err := via.StateKeys(l.alive, "marker", container, "", after)
			if err != nil {
				return marks, err
			}
			for _, entry := range page.Entries {
				key := entry.KeyBase64
				if entry.Key != nil {
					key = []byte(*entry.Key)
				}
				marks[l.readMark(abi.Callback(key[0]), key[9:])]++
			}
			after, more = page.Next, page.Next != nil
		}
	}
	return marks, nil
}

func (l *load) readMark(callback abi.Callback, input []byte) mark {
	var tick abi.JobRun
	var timer abi.DueTimer
	var message abi.Delivery
	var call abi.Outgoing
	switch callback {
	case abi.Job:
		testkit.Check(l.t, abi.Unmarshal(input, &tick))
		return mark{callback, tick.Scheduled}
	case abi.Message:
		testkit.Check(l.t, abi.Unmarshal(input, &message))
	case abi.Timer:
		testkit.Check(l.t, cmp.Or(abi.Unmarshal(input, &timer), abi.Unmarshal([]byte(timer.Name), &call)))
	default:
		testkit.Check(l.t, abi.Unmarshal(input[8:], &call))
	}
	number, err := strconv.ParseInt(string(message.Body)+string(call.Body), 10, 64)
	testkit.Check(l.t, err)
	return mark{callback, number}
}
