package store

import "context"

// Compact implements Store. maintain does the work, so that Close waits for it.
func (b *Badger) Compact(ctx context.Context) error {
	done := make(chan error, 1)
	for requests := b.compactions; ; requests = nil {
		select {
		case requests <- done:
		case err := <-done:
			return err
		case <-b.closing:
			return ErrClosed
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// compact takes each step of collect, whether or not it is due.
func (b *Badger) compact(ctx context.Context) error {
	b.collector.Lock()
	defer b.collector.Unlock()
	version, _, _ := b.position()
	if err := b.sweepChunks(ctx, version); err != nil {
		return err
	}
	if err := b.forceCompaction(ctx); err != nil {
		return err
	}
	return b.rewriteValueLog(ctx)
}
