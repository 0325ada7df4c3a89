//go:build unix

package sandbox

import (
	"encoding/binary"
	"errors"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/testkit"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
)

// buildWithLibc compiles a C file of testdata against wasi-libc.
func buildWithLibc(t *testing.T, name string, flags ...string) []byte {
	t.Helper()
	testkit.NeedTools(t, "clang-19")
	out := filepath.Join(t.TempDir(), "out.wasm")
	flags = append(flags, "--target=wasm32-wasi", "-Wall", "-Wextra", "-Werror", "-o", out, "testdata/"+name)
	if text, err := exec.Command("clang-19", flags...).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, text)
	}
	wasm, err := os.ReadFile(out)
	testkit.Check(t, err)
	return wasm
}

// grantFolder makes a folder with what testdata/wasi.c expects. It counts the files that are open in it.
func grantFolder(t testing.TB, name string, open *int) (granted Folder, dir string) {
	dir = t.TempDir()
	testkit.Check(t, os.MkdirAll(dir+"/folder/inner", 0o700))
	testkit.Check(t, os.WriteFile(dir+"/file", []byte("abcdef"), 0o600))
	testkit.Check(t, os.WriteFile(dir+"/large", make([]byte, 2<<20), 0o600))
	for link, target := range map[string]string{"link": "file", "deep": "folder/inner", "loop": "loop", "out": ".."} {
		testkit.Check(t, os.Symlink(target, dir+"/"+link))
	}
	return Folder{
		Name: name, Open: func() (*os.Root, error) { return os.OpenRoot(dir) },
		Reserve: func() error { *open++; return nil }, Release: func() { *open-- },
	}, dir
}

func TestWASIFunctionByFunction(t *testing.T) {
	var open int
	one, _ := grantFolder(t, "/one", &open)
	two, _ := grantFolder(t, "/two", &open)
	limits := patient
	limits.Grants = Grants{Folders: []Folder{one, two}, Scratch: Scratch{Name: "/tmp", Size: 4 << 20}}
	in := launch(t, buildWithLibc(t, "wasi.c"), limits, nil)
	result, err := in.Invoke(abi.Call, []byte("hello"), &mainEnv{})
	if err != nil || string(result.Output) != "done" {
		t.Errorf("%v\n%s%s", err, result.Output, result.Transcript)
	}
	if open != 0 {
		t.Errorf("%d of the node's files are still open", open)
	}
}

func TestListingsAreKeptWithinOneBudget(t *testing.T) {
	var open int
	granted, dir := grantFolder(t, "/one", &open)
	limits := patient
	limits.Grants.Folders = []Folder{granted, granted, granted, granted}
	in := launch(t, wt.Echo(), limits, nil)
	in.begin(&fakeEnv{}, nil, patient.Timeout)
	folder := func(i int) *hostFolder { return in.files[firstFolder+i].file.(*hostFolder) }
	count := func(i int, cookie uint64) int {
		entries, errno := folder(i).list(cookie)
		if errno != errnoSuccess {
			t.Fatalf("listing gave errno %d", errno)
		}
		return len(slices.Collect(entries))
	}

	// Only a listing that is read again has the added file.
	before := count(0, 0)
	testkit.Check(t, os.WriteFile(dir+"/added", nil, 0o600))
	if other, rest := count(1, 0), count(0, 1); other != before+1 || rest != before-1 {
		t.Errorf("of %d entries and one more, another listing has %d, and the rest of the first %d", before, other, rest)
	}

	folder(2).entries = make([]folderEntry, maxKeptEntries)
	count(3, 0)
	if folder(0).entries != nil || folder(1).entries != nil || folder(2).entries == nil {
		t.Error("the largest listing should be kept alone")
	}
	if rest := count(0, 1); rest != before {
		t.Errorf("a listing that was dropped goes on with %d entries, want %d", rest, before)
	}
}

func TestWhatACPluginPrintsIsNotHeldBack(t *testing.T) {
	var log lines
	in := launch(t, buildWithLibc(t, "reactor.c", "-mexec-model=reactor"), patient, log.log)
	ask(t, in, "abc")
	if !slices.Equal(log, lines{"info first 3", "info second 3"}) {
		t.Errorf("the log has %q", log)
	}
}

// wasiTrial makes calls that a script of bytes picks, as a guest with each kind of descriptor could.
type wasiTrial struct {
	module *Module
	limits Limits
	dir    string
	open   int
}

// trialPaths is at the start of the guest's memory. Any part of it may be passed as a path.
const trialPaths = "file/../folder/./a/b//link/deep/out/\x00"

func newWASITrial(t testing.TB) *wasiTrial {
	trial := &wasiTrial{limits: patient}
	var granted Folder
	granted, trial.dir = grantFolder(t, "/one", &trial.open)
	trial.limits.Grants = Grants{Folders: []Folder{granted}, Scratch: Scratch{Name: "/tmp", Size: 64 << 10}}
	trial.module = mustCompile(t, newEngine(t, ""), wt.Echo())
	return trial
}

// run gives the names of the functions that succeeded.
func (trial *wasiTrial) run(t testing.TB, script []byte) (succeeded []string) {
	const vectorAt = 128
	functions := maps.Clone(hostModules[wasiModule])
	delete(functions, "poll_oneoff") // it would sleep
	names := slices.Sorted(maps.Keys(functions))
	values := []uint64{
		0, 0, 0, 0, 1, 1, 1, 2, 3, 4, 4, 4, 4, 5, 5, 5, 6, 8, 17, 19, 66, 66, vectorAt, vectorAt, vectorAt, 4097,
		1<<31 - 1, 1<<63 - 1, 1<<64 - 1,
	}
	in := mustInstantiate(t, trial.module, trial.limits, nil)
	in.begin(&fakeEnv{}, nil, trial.limits.Timeout)
	for step := range slices.Chunk(script, 10) {
		copy(in.memory.data, trialPaths)
		binary.LittleEndian.PutUint64(in.memory.data[vectorAt:], 5000<<32|256)
		a := make(arguments, 9)
		for i, pick := range step[1:] {
			a[i] = values[int(pick)%len(values)]
		}
		name := names[int(step[0])%len(names)]
		func() {
			defer func() {
				r := recover()
				if err, _ := r.(error); r != nil && !errors.Is(err, errAborted) {
					t.Fatalf("%s%v: %v", name, a, r)
				}
			}()
			if functions[name].run(in, a) == errnoSuccess {
				succeeded = append(succeeded, name)
			}
		}()
		if used := in.scratchFS.Used(); used < 0 || used > trial.limits.Grants.Scratch.Size {
			t.Fatalf("after %s%v the scratch folder has %d bytes", name, a, used)
		}
	}
	in.Close()
	entries, _ := os.ReadDir(trial.dir)
	content, _ := os.ReadFile(trial.dir + "/file")
	if trial.open != 0 || len(entries) != 7 || string(content) != "abcdef" {
		t.Fatalf("%d files are left open, and the read-only folder has %v and %q", trial.open, entries, content)
	}
	return succeeded
}

func TestAnyWASICallsKeepToTheLimits(t *testing.T) {
	random, trial := testkit.Random(t), newWASITrial(t)
	var succeeded []string
	for range 300 {
		script := make([]byte, 10*1000)
		for i := range script {
			script[i] = byte(random.Uint32())
		}
		succeeded = append(succeeded, trial.run(t, script)...)
	}
	for name := range strings.FieldsSeq("path_open path_create_directory fd_read fd_write fd_readdir fd_renumber") {
		if !slices.Contains(succeeded, name) {
			t.Errorf("no call of %s succeeded", name)
		}
	}
}

func FuzzWASICalls(f *testing.F) {
	trial := newWASITrial(f)
	f.Add([]byte("any bytes are a script of calls, ten for each"))
	f.Fuzz(func(t *testing.T, script []byte) { trial.run(t, script) })
}
