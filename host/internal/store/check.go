package store

import "fmt"

// maxKey is the longest key that a store takes.
const maxKey = 16 << 10

// checkKeys refuses a batch that holds a key no store can keep.
func checkKeys(batch *Batch) error {
	for c := range batch.All() {
		if c.Key == "" || len(c.Key) > maxKey {
			return fmt.Errorf("a key has %d bytes, but must have 1 to %d", len(c.Key), maxKey)
		}
	}
	return nil
}
