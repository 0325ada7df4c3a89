//go:build unix

package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

// handleServiceSignals sets how a node that runs as a service takes signals other than SIGINT and SIGTERM. The context
// that it gives ends with errCPULimit when the system warns that it is about to kill the process.
//
// Go already ignores SIGUSR1, SIGUSR2 and SIGXFSZ.
func handleServiceSignals(parent context.Context) (context.Context, func()) {
	// Log rotation and a closed terminal send SIGHUP, and a log reader that has ended causes SIGPIPE.
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	ctx, cancel := context.WithCancelCause(parent)
	overLimit := make(chan os.Signal, 1)
	signal.Notify(overLimit, syscall.SIGXCPU)
	go func() {
		select {
		case <-overLimit:
			cancel(errCPULimit)
		case <-ctx.Done():
		}
	}()
	return ctx, func() { cancel(nil) }
}
