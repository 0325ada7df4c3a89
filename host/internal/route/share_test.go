package route

import (
	"testing"

	"github.com/meshhost/meshhost/host/internal/fair"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestOnePoolsForwardedCallsLeaveRoomForOthers(t *testing.T) {
	var in inbound
	in.open()
	defer in.cancel()
	const size = 4 << 20
	serial := uint64(0)
	start := func(pool string, run func()) error {
		serial++
		return in.start(1, generations{1, 1}, serial, callName{container: int(serial), pool: pool}, size, run)
	}
	stuck := 0
	for start("greedy", func() { <-t.Context().Done() }) == nil {
		stuck++
	}
	if stuck != inboundBudget/size/2 {
		t.Errorf("%d calls of one pool were admitted", stuck)
	}
	for range 20 {
		ran := make(chan struct{})
		testkit.Check(t, start("good", func() { close(ran) }))
		<-ran
	}
}

func TestOnePoolsResultsLeaveRoomForOthers(t *testing.T) {
	budget, output := fair.New(outputBudget), make([]byte, 4<<20)
	var greedy []*Collector
	for range 10 {
		c, err := newCollector(budget, "greedy", "a fan-out", 16, maxFanOutSize)
		testkit.Check(t, err)
		greedy = append(greedy, c)
	}
	for _, c := range greedy {
		for range 15 {
			if err := c.Add(output); err != nil && wire.CodeOf(err) != wire.TooLarge {
				t.Fatalf("an output past the share gave %v", err)
			}
		}
		testkit.Check(t, c.Add([]byte("small")))
	}
	if _, err := newCollector(budget, "greedy", "a fan-out", 1<<14, maxFanOutSize); wire.CodeOf(err) != wire.Overloaded {
		t.Errorf("a fan-out past the share gave %v", err)
	}
	good, err := newCollector(budget, "good", "a fan-out", 16, maxFanOutSize)
	testkit.Check(t, err)
	for range 16 {
		testkit.Check(t, good.Add(output))
	}
	for _, c := range append(greedy, good) {
		c.Release()
	}
	if budget.Total() != 0 {
		t.Errorf("%d bytes are still counted", budget.Total())
	}
}
