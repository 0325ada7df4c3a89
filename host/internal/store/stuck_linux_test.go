package store

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

const (
	stuckDirEnv    = "STORE_TEST_STUCK_DIR"
	recoveryDirEnv = "STORE_TEST_RECOVERY_DIR"
)

func init() {
	childPrograms[stuckDirEnv] = writeUntilStuck
	childPrograms[recoveryDirEnv] = dieInRecovery
}

// batchesBefore is how many of the writer's batches sort before the keys that the store starts with.
const batchesBefore = 3

// outerItems gives the nth megabyte of writes on either side of the keys that start with "m". They leave one table
// that spans all of those keys, and that is soon the oldest of its level, which Badger merges first.
func outerItems(n int) []Item {
	side := "z"
	if n < batchesBefore {
		side = "a"
	}
	return numbered(fmt.Sprintf("%s%04d-", side, n), (1<<20)/lowDiskValue, noise(n, lowDiskValue))
}

// writeUntilStuck writes until one of Badger's own compactions waits for room, and prints how many batches it stored.
// It runs as a process of its own, since the room of such a compaction's tables comes back only as the process ends.
func writeUntilStuck(dir string) error {
	paused := &pauses{}
	b, err := OpenBadger(BadgerOptions{Dir: dir, Key: suiteKey(), Logger: slog.New(slog.NewTextHandler(paused, nil))})
	if err != nil {
		return err
	}
	b.stop()
	b.stopped.Wait()
	written := 0
	for paused.Load() == 0 {
		if compactionIsDue(b) {
			time.Sleep(guardPoll)
			continue
		}
		if err := b.Write(batchOf(outerItems(written)...)); err != nil {
			return err
		}
		written++
	}
	if os.Args[1] == "close" {
		if err := b.Close(); !errors.Is(err, ErrDiskFull) {
			return errors.Join(errors.New("closing did not report the full disk"), err)
		}
	}
	fmt.Print(written)
	return nil
}

// compactionIsDue lets a writer keep in step with Badger, so that the store's shape does not depend on their speeds.
func compactionIsDue(b *Badger) bool {
	files, _ := listFiles(b.dir, ".sst") // a folder that can't be read fails the next write
	if len(files) > len(b.db.Tables()) {
		return true // one is running
	}
	for _, level := range b.db.Levels() {
		if level.Score >= 1 {
			return true
		}
	}
	return false
}

// stuckStore gives a store that a process has left on a disk which a compaction filled. ending is "close" or "crash".
func stuckStore(t *testing.T, ending string) (dir string, leave func(int64), items []Item) {
	dir, leave = smallDisk(t, 640<<20)
	b := open(t, dir)
	middle := fillTables(t, b, "m", 180)
	must(t, b.forceCompaction(t.Context()))
	must(t, b.Close())
	leave(190 << 20)

	written, err := strconv.Atoi(runChild(t, stuckDirEnv, dir, ending))
	must(t, err)
	for n := range written {
		if n == batchesBefore {
			items = append(items, middle...)
		}
		items = append(items, outerItems(n)...)
	}
	return dir, leave, items
}

// exitingLog ends the process as the store says that it begins to recover.
type exitingLog struct{}

func (exitingLog) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("compacted in smaller steps")) {
		os.Exit(0)
	}
	return len(line), nil
}

func dieInRecovery(dir string) error {
	_, err := OpenBadger(BadgerOptions{Dir: dir, Key: suiteKey(), Logger: slog.New(slog.NewTextHandler(exitingLog{}, nil))})
	return errors.Join(errors.New("no recovery began"), err)
}

// runChild runs one of childPrograms on a folder, and gives what it printed.
func runChild(t *testing.T, variable, dir string, args ...string) string {
	t.Helper()
	child := exec.CommandContext(t.Context(), os.Args[0], args...)
	child.Env = append(os.Environ(), variable+"="+dir)
	output, err := child.CombinedOutput()
	if err != nil {
		t.Fatalf("the child ended with %v: %s", err, output)
	}
	return string(output)
}

func wantNotStuck(t *testing.T, dir string) {
	t.Helper()
	if _, err := os.Stat(filepath.Join(dir, stuckFile)); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the next start would take the store for stuck: looking for the marker gave %v", err)
	}
}

func TestAStartGetsPastACompactionThatFilledTheDisk(t *testing.T) {
	for _, ending := range []string{"crash", "close"} {
		t.Run(ending, func(t *testing.T) {
			dir, leave, items := stuckStore(t, ending)
			if ending == "close" {
				leave(openReserve / 2) // the unfinished tables count as room to start in
			} else {
				runChild(t, recoveryDirEnv, dir) // the first start crashes too
			}
			b, paused := openCountingPauses(t, dir)
			testkit.Eventually(t, "Badger has nothing left to compact", func() bool {
				return !compactionIsDue(b) || paused.Load() > 0
			})
			if paused.Load() > 0 {
				leave(640 << 20)
				t.Fatal("the same compaction filled the disk again")
			}
			wantItems(t, scan(t, b, "", ""), items)
			put(t, b, "after", noise(0, lowDiskValue))
			wantNotStuck(t, dir)
		})
	}
}

func TestARecoveryIsSkippedWithTooLittleRoomOrWithPlenty(t *testing.T) {
	dir, leave := smallDisk(t, 256<<20)
	options := BadgerOptions{Dir: dir, Key: suiteKey()}
	b, err := openBadger(options, onRequest)
	must(t, err)
	items := fillTables(t, b, "m", 60) // all in level 0, so that the first step takes them all
	must(t, b.closeFiles())

	for _, free := range []int64{100 << 20, 190 << 20} {
		must(t, os.WriteFile(filepath.Join(dir, stuckFile), nil, 0o600))
		leave(free)
		if compacted, err := compactIfStuck(options); compacted || err != nil {
			t.Errorf("with %d MiB free it gave %v, %v", free>>20, compacted, err)
		}
		wantNotStuck(t, dir)
	}
	wantItems(t, scan(t, open(t, dir), "", ""), items)
}

func TestARecoveryDoesNotWaitForRoomWithoutEnd(t *testing.T) {
	tiny := testkit.Tmpfs(t, 1<<20)
	synctest.Test(t, func(t *testing.T) {
		log := guardedLog{guard: &guard{}, disk: &disk{dir: tiny}}
		log.guard.room.recovering.Store(true)
		log.awaitRoom()
		wantDiskFull(t, log.guard.err())
	})
}
