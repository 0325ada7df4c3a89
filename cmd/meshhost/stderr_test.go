package main

import (
	"bufio"
	"fmt"
	"io"
	"testing"
)

func TestLinesThatAStalledReaderMissesAreCounted(t *testing.T) {
	reader, writer := io.Pipe()
	log := &lossyWriter{out: writer}
	log.afterLoss(func(lines int) { fmt.Fprintf(log, "lost %d\n", lines) })
	const lineSize, lost = 1 << 10, 7
	for i := range maxBacklog/lineSize + lost {
		fmt.Fprintf(log, "%0*d\n", lineSize-1, i)
	}
	lines := bufio.NewScanner(reader)
	for i := range maxBacklog / lineSize {
		if !lines.Scan() || lines.Text() != fmt.Sprintf("%0*d", lineSize-1, i) {
			t.Fatalf("line %d is %q", i, lines.Text())
		}
	}
	if !lines.Scan() || lines.Text() != fmt.Sprint("lost ", lost) {
		t.Errorf("the last line is %q", lines.Text())
	}
}
