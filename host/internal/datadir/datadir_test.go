package datadir

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

const holderEnv = "DATADIR_TEST_HOLD"

// TestMain lets the test binary act as a node that holds a folder until its input ends.
func TestMain(m *testing.M) {
	path := os.Getenv(holderEnv)
	if path == "" {
		os.Exit(m.Run())
	}
	d, err := Open(path)
	if err == nil {
		err = d.Announce("http://127.0.0.1:7700")
	}
	fmt.Println(err)
	_, _ = io.Copy(io.Discard, os.Stdin)
	runtime.KeepAlive(d)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, path string) *Dir {
	t.Helper()
	d, err := Open(path)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d
}

func folder(t *testing.T, files map[string]string) string {
	path := t.TempDir()
	for name, text := range files {
		must(t, os.WriteFile(filepath.Join(path, name), []byte(text), 0o600))
	}
	return path
}

func contents(t *testing.T, path string) map[string]string {
	entries, err := os.ReadDir(path)
	must(t, err)
	files := map[string]string{}
	for _, entry := range entries {
		data, err := os.ReadFile(filepath.Join(path, entry.Name()))
		must(t, err)
		files[entry.Name()] = string(data)
	}
	return files
}

func wantInfo(t *testing.T, path string, want Info) {
	t.Helper()
	got, err := Inspect(path)
	must(t, err)
	if got != want {
		t.Fatalf("Inspect gave %+v, want %+v", got, want)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func wantMode(t *testing.T, path string, want fs.FileMode) {
	t.Helper()
	info, err := os.Stat(path)
	must(t, err)
	if got := info.Mode().Perm(); got != want && runtime.GOOS != "windows" {
		t.Fatalf("%s has mode %o, want %o", path, got, want)
	}
}

func TestLifeOfAFolder(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "data")
	wantInfo(t, path, Info{})
	d := open(t, path)
	wantMode(t, path, 0o700)
	wantInfo(t, path, Info{Running: true, PID: os.Getpid()})

	token, err := d.Secret("token", NewSecret())
	must(t, err)
	other, err := d.Secret("cluster-secret", NewSecret())
	must(t, err)
	if !regexp.MustCompile(`^[0-9a-f]{64}$`).MatchString(token) || token == other {
		t.Fatalf("the secrets are %q and %q", token, other)
	}
	wantMode(t, d.Path("token"), 0o600)
	must(t, d.Announce("http://127.0.0.1:7700"))
	wantInfo(t, path, Info{Running: true, PID: os.Getpid(), URL: "http://127.0.0.1:7700", Token: token})
	if pid, err := os.ReadFile(d.Path("meshhost.pid")); string(pid) != fmt.Sprintln(os.Getpid()) {
		t.Fatalf("the PID file holds %q, %v", pid, err)
	}

	must(t, d.Close())
	wantInfo(t, path, Info{Token: token})
	want := map[string]string{"FORMAT": "meshhost data format 2\n", "meshhost.lock": "", "token": token + "\n", "cluster-secret": other + "\n"}
	if got := contents(t, path); !maps.Equal(got, want) {
		t.Fatalf("the folder holds %q", got)
	}

	if again, err := open(t, path).Secret("token", NewSecret()); again != token {
		t.Fatalf("the token became %q, %v", again, err)
	}
	// The closed Dir no longer touches the files, which are now another's.
	must(t, d.Close())
	if err := d.Announce("http://stale"); !errors.Is(err, fs.ErrClosed) {
		t.Fatalf("Announce after Close gave %v", err)
	}
	wantInfo(t, path, Info{Running: true, PID: os.Getpid(), Token: token})
}

func TestRefusedFolderIsUntouched(t *testing.T) {
	for name, c := range map[string]struct {
		files map[string]string
		want  string
	}{
		"newer":   {map[string]string{"FORMAT": "meshhost data format 3\n"}, "format 3, newer than format 2"},
		"empty":   {map[string]string{"FORMAT": ""}, "unreadable format file"},
		"zero":    {map[string]string{"FORMAT": "meshhost data format 0"}, "unreadable format file"},
		"garbage": {map[string]string{"FORMAT": "1"}, "unreadable format file"},
		"foreign": {map[string]string{"notes.txt": "mine"}, `not a meshhost data folder: it holds "notes.txt"`},
	} {
		t.Run(name, func(t *testing.T) {
			path := folder(t, c.files)
			_, err := Open(path)
			wantError(t, err, c.want)
			wantInfo(t, path, Info{})
			if got := contents(t, path); !maps.Equal(got, c.files) {
				t.Fatalf("the folder now holds %q", got)
			}
		})
	}
}

func TestAnEarlierFormatIsRaisedOnlyWhenAsked(t *testing.T) {
	path := folder(t, map[string]string{"FORMAT": "meshhost data format 1\n"})
	d := open(t, path)
	if got := contents(t, path)["FORMAT"]; got != "meshhost data format 1\n" {
		t.Errorf("opening made it %q", got)
	}
	must(t, d.RaiseFormat())
	if got := contents(t, path)["FORMAT"]; got != "meshhost data format 2\n" {
		t.Errorf("raising made it %q", got)
	}
}

func TestPathThatIsNoFolder(t *testing.T) {
	_, err := Open("")
	wantError(t, err, "path is empty")
	file := filepath.Join(folder(t, map[string]string{"file": ""}), "file")
	_, err = Open(file)
	wantError(t, err, file)
}

func TestOpensUnusedOrHalfMadeFolder(t *testing.T) {
	path := folder(t, map[string]string{".DS_Store": "", "lost+found": "", "meshhost.lock": "", ".FORMAT.tmp": "mesh"})
	must(t, open(t, path).Close())
	if files := contents(t, path); files["FORMAT"] != "meshhost data format 2\n" || len(files) != 4 {
		t.Fatalf("the folder holds %q", files)
	}
}

func TestEditedSecret(t *testing.T) {
	d := open(t, t.TempDir())
	must(t, os.WriteFile(d.Path("token"), []byte("\ufeff  my secret \r\n\r\n"), 0o600))
	if secret, err := d.Secret("token", NewSecret()); secret != "my secret" {
		t.Fatalf("got %q, %v", secret, err)
	}
	wantInfo(t, d.Path(), Info{Running: true, PID: os.Getpid(), Token: "my secret"})
	for _, text := range []string{"", " \r\n", "two\nlines", "\xff\xfes\x00"} {
		must(t, os.WriteFile(d.Path("token"), []byte(text), 0o600))
		_, err := d.Secret("token", NewSecret())
		wantError(t, err, "must hold one line")
	}
}

func TestLockFollowsTheProcess(t *testing.T) {
	path := t.TempDir()
	holder := exec.CommandContext(t.Context(), os.Args[0])
	holder.Env = append(os.Environ(), holderEnv+"="+path)
	_, err := holder.StdinPipe()
	must(t, err)
	stdout, err := holder.StdoutPipe()
	must(t, err)
	must(t, holder.Start())
	if line, err := bufio.NewReader(stdout).ReadString('\n'); line != "<nil>\n" {
		t.Fatalf("the holder said %q, %v", line, err)
	}
	_, err = Open(path)
	wantError(t, err, fmt.Sprintf("data folder %s is locked by process %d", path, holder.Process.Pid))
	wantInfo(t, path, Info{Running: true, PID: holder.Process.Pid, URL: "http://127.0.0.1:7700"})

	must(t, holder.Process.Kill())
	if holder.Wait() == nil {
		t.Fatal("the holder ended by itself")
	}
	wantInfo(t, path, Info{})
	open(t, path)
	wantInfo(t, path, Info{Running: true, PID: os.Getpid()})
}

func TestInspectNeverMakesOpenFail(t *testing.T) {
	path := t.TempDir()
	must(t, open(t, path).Close())
	var done atomic.Bool
	var inspectors sync.WaitGroup
	defer inspectors.Wait()
	defer done.Store(true)
	for range 2 {
		inspectors.Go(func() {
			for !done.Load() {
				if info, err := Inspect(path); err != nil || info.URL != "" || info.Running && info.PID != os.Getpid() {
					t.Errorf("Inspect gave %+v, %v", info, err)
					return
				}
			}
		})
	}
	for range 30 {
		must(t, open(t, path).Close())
	}
}

func TestOneOfManyCreatorsWins(t *testing.T) {
	path := filepath.Join(t.TempDir(), "data")
	var winners atomic.Int32
	var creators sync.WaitGroup
	for range 8 {
		creators.Go(func() {
			d, err := Open(path)
			if err == nil {
				winners.Add(1)
				t.Cleanup(func() { must(t, d.Close()) })
			} else if !strings.Contains(err.Error(), "is locked by") {
				t.Error(err)
			}
		})
	}
	creators.Wait()
	if n := winners.Load(); n != 1 {
		t.Fatalf("%d have the folder", n)
	}
}
