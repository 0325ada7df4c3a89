package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Between two collections the heap may grow by half of what is live, and by minHeadroom
// at least. Go's own rule would collect a small heap many times a second, and double a large one.
const minHeadroom = 32 << 20

// paceCollector applies that after each collection from now on, unless GOGC is set.
func paceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(int(max(50, 100*minHeadroom/max(live[0].Value.Uint64(), minHeadroom/4))))
	runtime.AddCleanup(new(*byte), func(struct{}) { paceCollector() }, struct{}{})
}
