package main

import (
	"io"
	"os"
	"slices"
	"sync"
	"time"
)

const (
	// linePatience is how long a writer waits for its line to be taken.
	linePatience = 100 * time.Millisecond
	// maxBacklog is the bytes of lines that are kept for a reader that lags.
	maxBacklog = 1 << 20
	// exitPatience is how long the process waits for the backlog as it ends.
	exitPatience = 2 * time.Second
)

// stderr takes a node's log and the error that a command ends with.
var stderr = &lossyWriter{out: os.Stderr}

// lossyWriter keeps a reader that lags or has stopped from holding up those who log, among them the Raft loop.
//
// While the reader keeps up, a line is out by the time Write returns, so a crash loses none. Otherwise lines wait in
// a backlog, and those that don't fit or that fail are counted.
type lossyWriter struct {
	out io.Writer

	mu      sync.Mutex
	backlog [][]byte
	size    int
	// drained is nil while there is no backlog, and is closed when the present one is out.
	drained chan struct{}
	lost    int
	onLoss  func(lines int)
}

// afterLoss sets who is told how many lines were lost, once lines get through again.
func (w *lossyWriter) afterLoss(report func(lines int)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.onLoss = report
}

func (w *lossyWriter) Write(line []byte) (int, error) {
	if drained := w.enqueue(line); drained != nil {
		select {
		case <-drained:
		case <-time.After(linePatience):
		}
	}
	return len(line), nil
}

// enqueue gives the channel to wait on if the line is the first in the backlog, and otherwise nil.
func (w *lossyWriter) enqueue(line []byte) <-chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.size >= maxBacklog {
		w.lost++
		return nil
	}
	w.backlog = append(w.backlog, slices.Clone(line))
	w.size += len(line)
	if w.drained != nil {
		return nil
	}
	w.drained = make(chan struct{})
	go w.drain()
	return w.drained
}

func (w *lossyWriter) drain() {
	w.mu.Lock()
	defer w.mu.Unlock()
	var err error
	for len(w.backlog) > 0 {
		line := w.backlog[0]
		w.backlog = w.backlog[1:]
		w.mu.Unlock()
		_, err = w.out.Write(line)
		w.mu.Lock()
		w.size -= len(line)
		if err != nil {
			w.lost++
		}
	}
	if err == nil && w.lost > 0 && w.onLoss != nil {
		go w.onLoss(w.lost)
		w.lost = 0
	}
	close(w.drained)
	w.backlog, w.drained = nil, nil
}

// flush waits for the backlog, but not for a reader that has stopped.
func (w *lossyWriter) flush() {
	w.mu.Lock()
	drained := w.drained
	w.mu.Unlock()
	if drained == nil {
		return
	}
	select {
	case <-drained:
	case <-time.After(exitPatience):
	}
}
