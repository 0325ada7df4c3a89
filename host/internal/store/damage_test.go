package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// Whatever is done to whichever file, the store either refuses to open as damaged or has everything.
func TestDamageIsNeverTakenForAWholeStore(t *testing.T) {
	random, original := testkit.Random(t), t.TempDir()
	open := func(dir string) (*Badger, error) {
		return OpenBadger(BadgerOptions{Dir: filepath.Join(dir, "store"), Mark: filepath.Join(dir, "mark")})
	}
	value := func(i int) []byte { return bytes.Repeat([]byte{byte(i + 1)}, []int{200, 200, 200, largeValue}[i%4]) }
	const count = 60
	var db *Badger
	for i := range count {
		if i%20 == 0 { // so that some are in tables, and the last only in the log
			if db != nil {
				testkit.Check(t, db.Close())
			}
			var err error
			db, err = open(original)
			testkit.Check(t, err)
		}
		var batch Batch
		batch.Put(fmt.Sprint(i), value(i))
		testkit.Check(t, db.Write(&batch))
	}
	crashed := t.TempDir()
	copyTo := func(from, to string) {
		if output, err := exec.Command("cp", "-R", "--sparse=always", from+"/.", to).CombinedOutput(); err != nil {
			t.Skipf("needs GNU cp: %s", output)
		}
	}
	copyTo(original, crashed)
	testkit.Check(t, db.Close())
	files, _ := filepath.Glob(filepath.Join(crashed, "store", "*"))
	caught := map[string]bool{}
	for _, file := range files {
		for _, harm := range []string{"delete", "empty", "cut", "cut", "flip", "flip", "flip", "flip the end"} {
			dir := t.TempDir()
			copyTo(crashed, dir)
			path := filepath.Join(dir, "store", filepath.Base(file))
			data, _ := os.ReadFile(path)
			used := len(bytes.TrimRight(data, "\x00"))
			switch at := random.IntN(max(used, 1)); {
			case harm == "delete":
				testkit.Check(t, os.Remove(path))
			case harm == "empty" || harm == "cut" || used == 0:
				testkit.Check(t, os.Truncate(path, int64(map[string]int{"cut": at}[harm])))
			default:
				at = map[string]int{"flip": at, "flip the end": max(used-1-random.IntN(24), 0)}[harm]
				f, err := os.OpenFile(path, os.O_WRONLY, 0)
				testkit.Check(t, err)
				_, err = f.WriteAt([]byte{data[at] ^ 1<<random.IntN(8)}, int64(at))
				testkit.Check(t, errors.Join(err, f.Close()))
			}
			db, err := open(dir)
			if err != nil {
				if caught[filepath.Ext(file)] = true; !errors.Is(err, ErrDamaged) && filepath.Base(file) != "KEYREGISTRY" {
					t.Errorf("%s %s: %v", harm, filepath.Base(file), err)
				}
				continue
			}
			for i := range count {
				if got, _, err := db.Get(fmt.Sprint(i)); !bytes.Equal(got, value(i)) {
					t.Errorf("%s %s: it opens, and item %d has %d bytes (%v)", harm, filepath.Base(file), i, len(got), err)
					break
				}
			}
			testkit.Check(t, db.Close())
		}
	}
	if fmt.Sprint(caught) != "map[:true .mem:true .sst:true .vlog:true]" {
		t.Errorf("damage was caught in %v", caught)
	}
}
