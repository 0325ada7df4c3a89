package store

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

const openerDirEnv = "STORE_TEST_OPEN"

// fileCalls are the system calls by which opening a store can meet a faulty disk.
const fileCalls = "openat,read,pread64,write,pwrite64,fstat,newfstatat,statfs,getdents64,lseek,mmap,ftruncate," +
	"fsync,fdatasync,flock,unlinkat,renameat,mkdirat"

// init makes the test binary open and close a store, and say how that went.
func init() {
	dir := os.Getenv(openerDirEnv)
	if dir == "" {
		return
	}
	runtime.LockOSThread() // strace counts calls per thread
	db, err := openMarked(dir)
	if err == nil {
		err = db.Close()
	}
	fmt.Printf("damaged=%t error=%v\n", errors.Is(err, ErrDamaged), err)
	os.Exit(0)
}

// traceOpen runs the opener under strace, and gives its output and the trace.
func traceOpen(t *testing.T, dir string, options ...string) (output, trace string) {
	traceFile := filepath.Join(t.TempDir(), "trace")
	arguments := slices.Concat([]string{"-f", "--seccomp-bpf", "-y", "-o", traceFile}, options, []string{os.Args[0]})
	opener := exec.CommandContext(t.Context(), "strace", arguments...)
	opener.Env = append(os.Environ(), openerDirEnv+"="+dir)
	printed, _ := opener.CombinedOutput() // Badger ends the process over some errors; the callers judge the output
	traced, _ := os.ReadFile(traceFile)   // likewise
	return string(printed), string(traced)
}

// fileCall is one kind of system call on one file, which is named from the data folder.
type fileCall struct{ call, file string }

// countFileCalls finds out what an undisturbed open does.
func countFileCalls(t *testing.T, crashed string) map[fileCall]int {
	dir := copyFolder(t, crashed)
	output, trace := traceOpen(t, dir, "-e", "trace="+fileCalls)
	if trace == "" {
		testkit.Missing(t, "strace can't trace here: %s", output)
	}
	if output != "damaged=false error=<nil>\n" {
		t.Fatalf("with no fault, the opener says: %s", output)
	}
	pattern := regexp.MustCompile(`(?m)^\d+ +(\w+)\(.*?` + regexp.QuoteMeta(dir) + `([^">]*)`)
	counts := map[fileCall]int{}
	for _, match := range pattern.FindAllStringSubmatch(trace, -1) {
		counts[fileCall{call: match[1], file: match[2]}]++
	}
	return counts
}

// Each system call on each file fails in turn. The store is never called damaged, then or at the next start.
func TestAnIOErrorIsNeverTakenForDamage(t *testing.T) {
	testkit.NeedTools(t, "strace")
	crashed := crashedStore(t)
	counts := countFileCalls(t, crashed)
	refused := map[string]bool{}
	for _, target := range slices.SortedFunc(maps.Keys(counts), func(a, b fileCall) int {
		return strings.Compare(a.file+a.call, b.file+b.call)
	}) {
		t.Run(target.call+target.file, func(t *testing.T) {
			// Long runs of one call are a loop over a file's content, so the first few stand for all.
			for nth := 1; nth <= min(counts[target], 8); nth++ {
				dir := copyFolder(t, crashed)
				fault := fmt.Sprintf("inject=%s:error=EIO:when=%d", target.call, nth)
				output, trace := traceOpen(t, dir, "-P", dir+target.file, "-e", "trace="+target.call, "-e", fault)
				if !strings.Contains(trace, "INJECTED") {
					break // the rest are made on other threads
				}
				if strings.Contains(output, "damaged=true") {
					t.Errorf("call %d: %s", nth, output)
				}
				if !strings.Contains(output, "error=<nil>") {
					refused[filepath.Base(target.file)] = true
					refused[filepath.Ext(target.file)] = true
					if !strings.Contains(output, "input/output error") && !strings.Contains(output, "failed a read") {
						t.Errorf("call %d: the cause is not named: %s", nth, output)
					}
				}
				db, err := openMarked(dir)
				if err != nil {
					t.Fatalf("call %d: the next start fails: %v\nThe faulty one said: %s", nth, err, output)
				}
				wantSampleItems(t, db)
				must(t, db.Close())
			}
		})
	}
	for _, kind := range []string{"mark", "store", "MANIFEST", "KEYREGISTRY", "DISCARD", ".sst", ".mem", ".vlog"} {
		if !refused[kind] {
			t.Errorf("no fault in %s stopped a start, so the test does not reach it", kind)
		}
	}
}

// A file that can't be read stops the start before anything is written.
func TestAnUnreadableFileChangesNothing(t *testing.T) {
	testkit.NeedTools(t, "strace")
	dir := crashedStore(t)
	counts := countFileCalls(t, dir)
	before := digestFiles(t, dir)
	for file := range before {
		for _, call := range []string{"read", "pread64"} {
			if counts[fileCall{call, file}] == 0 {
				continue
			}
			output, _ := traceOpen(t, dir, "-P", dir+file, "-e", "trace="+call, "-e", "inject="+call+":error=EIO")
			if !strings.Contains(output, "damaged=false") || !strings.Contains(output, file+": input/output error") {
				t.Errorf("with %s unreadable, the opener says: %s", file, output)
			}
		}
	}
	if !maps.Equal(before, digestFiles(t, dir)) {
		t.Error("the files have changed")
	}
}
