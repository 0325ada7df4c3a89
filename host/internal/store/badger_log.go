package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
)

// badgerLog passes Badger's messages to slog, and catches the faults that
// Badger reports nowhere else: a failed sync of the value log, and a damaged
// table that it leaves out.
type badgerLog struct {
	*slog.Logger
	caught atomic.Pointer[error]
	// newMemtable is set when Badger moves on to another memtable, and so another log file.
	newMemtable atomic.Bool
}

func (l *badgerLog) Errorf(format string, args ...any) {
	if strings.HasPrefix(format, "Error while curlf sync") || strings.HasPrefix(format, "Ignoring table") {
		err := errors.New("badger: " + strings.TrimSpace(fmt.Sprintf(format, args...)))
		l.caught.CompareAndSwap(nil, &err)
	}
	l.print(slog.LevelError, format, args)
}

func (l *badgerLog) Warningf(format string, args ...any) {
	level := slog.LevelWarn
	if strings.Contains(format, "might be too small") || strings.HasPrefix(format, "Cache life expectancy") {
		level = slog.LevelDebug // the block cache is small on purpose
	}
	l.print(level, format, args)
}

func (l *badgerLog) Infof(format string, args ...any) { l.print(slog.LevelDebug, format, args) }

// Debugf prints nothing, as Badger has several such messages for every commit.
func (l *badgerLog) Debugf(format string, _ ...any) {
	if strings.HasPrefix(format, "Flushing memtable") {
		l.newMemtable.Store(true)
	}
}

func (l *badgerLog) print(level slog.Level, format string, args []any) {
	if ctx := context.Background(); l.Enabled(ctx, level) {
		l.Log(ctx, level, strings.TrimSpace(fmt.Sprintf(format, args...)), "source", "badger")
	}
}

// fault gives the first fault that was caught, or nil.
func (l *badgerLog) fault() error {
	if err := l.caught.Load(); err != nil {
		return *err
	}
	return nil
}
