package store

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

const writerDirEnv = "STORE_TEST_WRITER_DIR"

// childPrograms are what the test binary runs in place of its tests, by the variable that names their folder.
var childPrograms = map[string]func(dir string) error{writerDirEnv: writeUntilKilled}

func TestMain(m *testing.M) {
	for variable, program := range childPrograms {
		dir := os.Getenv(variable)
		if dir == "" {
			continue
		}
		if err := program(dir); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		os.Exit(0)
	}
	os.Exit(m.Run())
}

// roundItems is all that the store holds after the writer's round. Rounds take
// turns at being small, large, and too large for one transaction.
func roundItems(round int) []Item {
	if round == 0 {
		return nil
	}
	count, size := 5, 100
	switch round % 4 {
	case 1:
		count, size = 3, 2<<20
	case 3:
		count, size = 300, 10<<10
	}
	items := numbered(fmt.Sprint("k", round%3), count, noise(round, size))
	return append(items, Item{Key: "round", Value: []byte(strconv.Itoa(round))})
}

func storedRound(s Store) (int, error) {
	value, found, err := s.Get("round")
	if !found {
		return 0, err
	}
	return strconv.Atoi(string(value))
}

func writeUntilKilled(dir string) error {
	fmt.Println(0)
	b, err := OpenBadger(BadgerOptions{Dir: dir, Key: suiteKey()})
	if err != nil {
		return err
	}
	go func() { // so that kills land in the collector too
		for range time.Tick(5 * time.Millisecond) {
			if err := b.collect(context.Background()); err != nil {
				fmt.Fprintln(os.Stderr, err)
			}
		}
	}()
	round, err := storedRound(b)
	for ; err == nil; round++ {
		if _, err := fmt.Println(round); err != nil {
			return err
		}
		var batch Batch
		for _, item := range roundItems(round) {
			batch.Delete(item.Key)
		}
		for _, item := range roundItems(round + 1) {
			batch.Add(Change{Item: item})
		}
		err = b.Write(&batch)
	}
	return err
}

func TestKilledWriterLosesNothing(t *testing.T) {
	t.Parallel()
	rng, dir := newRand(t), t.TempDir()
	acknowledged := 0
	for kill := range 24 {
		writer := exec.CommandContext(t.Context(), os.Args[0])
		writer.Env = append(os.Environ(), writerDirEnv+"="+dir)
		var stderr bytes.Buffer
		writer.Stderr = &stderr
		stdout, err := writer.StdoutPipe()
		must(t, err)
		must(t, writer.Start())
		// After the first line it is opening the store; after the others, writing.
		last, delay := 1+kill%3*rng.IntN(8), time.Duration(rng.IntN(20_000))*time.Microsecond
		for lines, n := bufio.NewScanner(stdout), 1; lines.Scan(); n++ {
			round, err := strconv.Atoi(lines.Text())
			must(t, err)
			acknowledged = max(acknowledged, round)
			if n == last {
				time.Sleep(delay)
				must(t, writer.Process.Kill())
			}
		}
		if err := writer.Wait(); err == nil || stderr.Len() > 0 {
			t.Fatalf("the writer ended by itself: %v: %s", err, &stderr)
		}
		if kill%2 == 0 {
			continue // the next writer may be killed as it repairs the store
		}
		b := open(t, dir)
		round, err := storedRound(b)
		must(t, err)
		if round != acknowledged && round != acknowledged+1 {
			t.Fatalf("the store is at round %d after round %d was acknowledged", round, acknowledged)
		}
		wantItems(t, scan(t, b, "", ""), roundItems(round))
		must(t, b.collect(t.Context()))
		must(t, b.Close())
		acknowledged = round
	}
	if acknowledged == 0 {
		t.Fatal("no round was ever written")
	}
}

func TestBatchCutShortIsUndone(t *testing.T) {
	old := slices.Concat(
		numbered("a", 2, noise(1, chunkSize+1)),
		[]Item{{Key: "b", Value: []byte("expiring"), Expires: time.Now().Unix() + 3600}},
		numbered("c", 100, noise(2, 30<<10)))
	next := slices.Concat(numbered("a", 1, noise(3, largeValue)), numbered("c", 150, noise(4, 30<<10)))
	var batch Batch
	for _, item := range old {
		batch.Delete(item.Key)
	}
	for _, item := range next {
		batch.Add(Change{Item: item})
	}
	cut := errors.New("cut")
	dir := t.TempDir()
	b := open(t, dir)
	must(t, b.Write(batchOf(old...)))
	for cutAfter := 1; ; cutAfter++ {
		pieces := 0
		b.afterPiece = func() error {
			wantItems(t, scan(t, b, "", ""), old)
			if pieces++; pieces == cutAfter {
				return cut
			}
			return nil
		}
		if err := b.Write(&batch); err == nil {
			if pieces < 3 {
				t.Fatalf("the batch took only %d pieces", pieces)
			}
			break
		}
		if err := b.Write(batchOf(Item{Key: "z"})); !errors.Is(err, cut) {
			t.Fatalf("a write after a failed one gave %v", err)
		}
		must(t, b.Close())
		b = open(t, dir)
		must(t, b.collect(t.Context()))
		wantItems(t, scan(t, b, "", ""), old)
	}
	must(t, b.Close())
	wantItems(t, scan(t, open(t, dir), "", ""), next)
}

func TestTornCommitIsDroppedWhole(t *testing.T) {
	dir, torn := t.TempDir(), t.TempDir()
	b := open(t, dir)
	put(t, b, "first", []byte("v"))
	must(t, b.Write(batchOf(numbered("second", 10, []byte("value"))...)))
	for _, name := range []string{"00001.mem", "MANIFEST", "KEYREGISTRY"} {
		data, err := os.ReadFile(filepath.Join(dir, name))
		must(t, err)
		if name == "00001.mem" { // the cut falls among the second batch's entries
			clear(data[len(bytes.TrimRight(data, "\x00"))-100:])
		}
		must(t, os.WriteFile(filepath.Join(torn, name), data, 0o600))
	}
	wantItems(t, scan(t, open(t, torn), "", ""), []Item{{Key: "first", Value: []byte("v")}})
}

func TestOpensWithEmptyLogFiles(t *testing.T) {
	dir := t.TempDir()
	b := open(t, dir)
	put(t, b, "k", noise(1, largeValue))
	must(t, b.Close())
	for _, name := range []string{"00007.mem", "000007.vlog", "000007.sst", "DISCARD"} {
		must(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	wantGet(t, open(t, dir), "k", noise(1, largeValue), true)
}

func TestDamageIsReported(t *testing.T) {
	for _, extension := range []string{".sst", ".vlog"} {
		t.Run(extension, func(t *testing.T) {
			dir := t.TempDir()
			b := open(t, dir)
			must(t, b.Write(batchOf(Item{Key: "large", Value: noise(1, chunkSize)}, Item{Key: "small", Value: noise(2, 30<<10)})))
			must(t, b.Close())
			files, err := listFiles(dir, extension)
			must(t, err)
			path := filepath.Join(dir, files[0].Name())
			data, err := os.ReadFile(path)
			must(t, err)
			data[len(data)/2] ^= 1
			must(t, os.WriteFile(path, data, 0o600))

			if b, err = OpenBadger(BadgerOptions{Dir: dir, Key: suiteKey()}); err == nil {
				err = b.Scan("", "", func(Item) bool { return true })
				must(t, b.Close())
			}
			if err == nil || !strings.Contains(err.Error(), "damaged") && !strings.Contains(err.Error(), "checksum") {
				t.Fatalf("got %v, want a report of damage", err)
			}
		})
	}
}

func TestFailedValueLogSyncStopsWrites(t *testing.T) {
	var logged bytes.Buffer
	b, err := OpenBadger(BadgerOptions{Dir: t.TempDir(), Key: suiteKey(), Logger: slog.New(slog.NewTextHandler(&logged, nil))})
	must(t, err)
	b.log.Errorf("Error while curlf sync: %v\n", "input/output error")
	err = b.Write(batchOf(Item{Key: "k"}))
	wantGet(t, b, "k", nil, false)
	must(t, b.Close())
	if err == nil || !strings.Contains(err.Error(), "input/output error") {
		t.Errorf("Write gave %v", err)
	}
	if text := logged.String(); strings.Count(text, "\n") != 1 || !strings.Contains(text, "level=ERROR") {
		t.Errorf("the log should hold just the error, but is:\n%s", text)
	}
}

// The folder is synced on Badger's word that it has begun a new log.
func TestNewMemtableIsNoticed(t *testing.T) {
	b := open(t, t.TempDir())
	for version := range uint64(memtableSize/(largeValue-1) + 2) {
		txn := b.db.NewTransactionAt(version, true)
		must(t, txn.Set([]byte(fillerKey), make([]byte, largeValue-1)))
		must(t, txn.CommitAt(version+1, nil))
	}
	if !b.log.newMemtable.Load() {
		t.Fatal("Badger no longer logs the message that badgerLog looks for")
	}
}

func TestSecondOpenIsRefused(t *testing.T) {
	dir := t.TempDir()
	open(t, dir)
	if _, err := OpenBadger(BadgerOptions{Dir: dir, Key: suiteKey()}); err == nil || !strings.Contains(err.Error(), "already open") {
		t.Fatalf("got %v", err)
	}
}
