package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

func TestSignalsThatANodeServesThrough(t *testing.T) {
	s := startService(t, t.TempDir(), "exec NODE")
	signals := []syscall.Signal{syscall.SIGHUP, syscall.SIGPIPE, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGXFSZ}
	for i, signal := range signals {
		testkit.Check(t, s.Signal(signal))
		if err := s.write("after-" + strconv.Itoa(i)); err != nil {
			t.Fatalf("after the signal %q: %v", signal, err)
		}
	}
	s.wantServing()
	s.Await(`msg=stopping cause="terminated signal received"`)
}

func TestTheLimitOnCPUTimeStopsANodeWithTheCause(t *testing.T) {
	s := startService(t, t.TempDir(), "exec NODE")
	testkit.Check(t, s.Signal(syscall.SIGXCPU))
	s.wantStopped("limit on CPU time")
}

func TestASecondTermEndsAStopAtOnceAndLosesNothing(t *testing.T) {
	s := startService(t, t.TempDir(), "exec NODE --drain-timeout 1h")
	s.deployProbe("probe", client.PoolSpec{Limits: client.Limits{Timeout: client.Duration(10 * time.Minute)}})
	testkit.Check(t, s.write("before"))
	var napping sync.WaitGroup
	defer napping.Wait()
	napping.Go(func() { _, _ = s.call("probe", "nap", "9m") }) // it holds up the stop, and fails
	page, err := s.Logs(t.Context(), "probe", 0, 1, 30*time.Second)
	if len(page.Lines) == 0 {
		t.Fatalf("the call did not begin: %v", err)
	}
	testkit.Check(t, s.Signal(syscall.SIGTERM))
	s.Await("msg=stopping")
	testkit.Eventually(t, "the node ends", func() bool { return s.Signal(syscall.SIGTERM) != nil })
	if err := s.Exit(); fmt.Sprint(err) != "signal: terminated" {
		t.Errorf("the node ended with %v", err)
	}
	startService(t, s.data, "exec NODE").wantWritten("before")
}

func TestStandardStreamsThatFail(t *testing.T) {
	for name, line := range map[string]string{
		"closed":        "exec NODE <&- >&- 2>&-",
		"a full device": "exec NODE >/dev/full 2>&1",
		"a broken pipe": "exec NODE >&3 2>&3",
	} {
		t.Run(name, func(t *testing.T) {
			reader, writer, err := os.Pipe()
			testkit.Check(t, err)
			defer writer.Close()
			testkit.Check(t, reader.Close())
			data := t.TempDir()
			cmd := serviceCommand(data, line)
			cmd.ExtraFiles = []*os.File{writer}
			s := awaitService(t, data, cmd)
			testkit.Check(t, s.write("logged"))
			s.wantServing()
			startService(t, data, "exec NODE").wantWritten("logged")
		})
	}
}

// fullPipe gives a pipe whose next write blocks.
func fullPipe(t *testing.T) (reader, writer *os.File) {
	reader, writer, err := os.Pipe()
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, errors.Join(reader.Close(), writer.Close())) })
	size, err := unix.FcntlInt(writer.Fd(), unix.F_GETPIPE_SZ, 0)
	testkit.Check(t, err)
	_, err = writer.WriteString(strings.Repeat("\n", size))
	testkit.Check(t, err)
	return reader, writer
}

func TestALogThatNobodyReadsHoldsNothingUp(t *testing.T) {
	_, writer := fullPipe(t)
	data := t.TempDir()
	cmd := serviceCommand(data, "exec NODE >&3 2>&3")
	cmd.ExtraFiles = []*os.File{writer}
	awaitService(t, data, cmd).wantServing()
}

func TestALogReaderThatComesBackGetsWhatItMissed(t *testing.T) {
	reader, writer := fullPipe(t)
	data := t.TempDir()
	cmd := serviceCommand(data, "exec NODE 2>&3")
	cmd.ExtraFiles = []*os.File{writer}
	testkit.Check(t, awaitService(t, data, cmd).write("logged"))
	testkit.Check(t, reader.SetReadDeadline(time.Now().Add(time.Minute)))
	lines := bufio.NewReader(reader)
	for _, want := range []string{"msg=starting", "msg=audit"} {
		for line := ""; !strings.Contains(line, want); {
			var err error
			line, err = lines.ReadString('\n')
			testkit.Check(t, err)
		}
	}
}

func TestAWorkingFolderAndATemporaryFolderThatVanish(t *testing.T) {
	gone := t.TempDir()
	s := startService(t, t.TempDir(), fmt.Sprintf("cd %q && TMPDIR=$PWD exec NODE", gone))
	testkit.Check(t, os.Remove(gone))
	backup, err := s.Backup(t.Context())
	testkit.Check(t, err)
	_, err = io.Copy(io.Discard, backup)
	testkit.Check(t, errors.Join(err, backup.Close()))
	s.wantServing()

	gone = t.TempDir()
	startService(t, t.TempDir(), fmt.Sprintf("cd %[1]q && rmdir %[1]q && TMPDIR=%[1]q exec NODE", gone)).wantServing()
}

func TestADataFolderThatIsLostStopsTheNode(t *testing.T) {
	const lost, readOnly = "was deleted, moved, unmounted", "can no longer be written: read-only file system"
	for name, c := range map[string]struct {
		lose  func(volume, data string) error
		cause string
		// back gives the folder in which the data is to be found, if there is one.
		back func(data string) (string, error)
	}{
		"deleted": {lose: func(_, data string) error { return os.RemoveAll(data) }, cause: lost},
		"renamed": {
			lose:  func(_, data string) error { return os.Rename(data, data+".moved") },
			cause: lost,
			back:  func(data string) (string, error) { return data + ".moved", nil },
		},
		"unmounted": {lose: func(volume, _ string) error { return unix.Unmount(volume, unix.MNT_DETACH) }, cause: lost},
		"read-only": {
			lose: func(_, data string) error {
				if err := unix.Mount(data, data, "", unix.MS_BIND, ""); err != nil {
					return err
				}
				return unix.Mount("", data, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY, "")
			},
			cause: readOnly,
			back:  func(data string) (string, error) { return data, unix.Unmount(data, 0) },
		},
	} {
		for _, load := range []string{"idle", "writing"} {
			t.Run(name+" while "+load, func(t *testing.T) {
				volume := mountVolume(t, "512m")
				s := startService(t, filepath.Join(volume, "data"), "exec NODE")
				acknowledged := []string{"before"}
				testkit.Check(t, s.write("before"))
				testkit.Check(t, c.lose(volume, s.data))
				for i := 0; load == "writing" && s.write("after-"+strconv.Itoa(i)) == nil; i++ {
					if c.cause == lost {
						t.Fatal("a write was acknowledged after the folder was gone")
					}
					acknowledged = append(acknowledged, "after-"+strconv.Itoa(i))
				}
				s.wantStopped(c.cause)
				if c.back != nil {
					data, err := c.back(s.data)
					testkit.Check(t, err)
					startService(t, data, "exec NODE").wantWritten(acknowledged...)
				}
			})
		}
	}
}

func TestANodeWhoseFolderWasReplacedLeavesTheNewOneAlone(t *testing.T) {
	data := filepath.Join(t.TempDir(), "data")
	old := startService(t, data, "exec NODE")
	testkit.Check(t, old.Signal(syscall.SIGSTOP))
	testkit.Check(t, os.Rename(data, data+".moved"))
	next := startService(t, data, "exec NODE")
	testkit.Check(t, old.Signal(syscall.SIGCONT))
	old.wantStopped("another folder has taken its place")
	if pid := strings.TrimSpace(read(t, filepath.Join(data, "meshhost.pid"))); pid != strconv.Itoa(next.Pid) {
		t.Errorf("the PID file says %s for process %d", pid, next.Pid)
	}
	next.wantServing()
}

func TestADataFolderThatLosesItsPermissionsStopsTheNode(t *testing.T) {
	data, cmd := asUser(t, "exec NODE")
	s := awaitService(t, data, cmd)
	testkit.Check(t, s.write("before"))
	testkit.Check(t, os.Chmod(filepath.Join(data, "store"), 0o500))
	s.wantStopped("can no longer be written: permission denied")
	startService(t, data, "exec NODE").wantWritten("before")
}

func TestLimitsThatTheStoreCannotWorkUnderStopTheNode(t *testing.T) {
	for cause, resource := range map[string]struct {
		number int
		limit  uint64
	}{
		"file too large":      {unix.RLIMIT_FSIZE, 1 << 20},
		"too many open files": {unix.RLIMIT_NOFILE, 3},
	} {
		t.Run(cause, func(t *testing.T) {
			s := startService(t, t.TempDir(), "exec NODE")
			s.deployProbe("probe", client.PoolSpec{Containers: 1})
			put := func(i int) error {
				_, err := s.call("probe", "put", fmt.Sprintf("%d=%030000d", i, i))
				return err
			}
			testkit.Check(t, put(0))
			s.setLimit(resource.number, resource.limit)
			acknowledged := 1
			for put(acknowledged) == nil {
				acknowledged++
			}
			s.wantStopped(cause)

			s = startService(t, s.data, "exec NODE")
			for i := range acknowledged {
				if got, err := s.call("probe", "read", strconv.Itoa(i)); got != fmt.Sprintf("%030000d", i) {
					t.Fatalf("value %d of %d has %d bytes: %v", i, acknowledged, len(got), err)
				}
			}
		})
	}
}

func TestALowLimitOnFileSizeIsRefusedAtStart(t *testing.T) {
	s := startService(t, t.TempDir(), "exec NODE")
	testkit.Check(t, s.write("before"))
	s.Crash()
	s.Process = testkit.Start(t, serviceCommand(s.data, "ulimit -f 65535 && exec NODE"))
	s.wantStopped("limit on file size is 65535 KiB, and the store needs 65536 KiB")
	s = startService(t, s.data, "ulimit -f 65536 && exec NODE")
	s.wantWritten("before")
	s.wantServing()
}

func TestPluginsLeaveTheNodeItsAddressSpace(t *testing.T) {
	s := startService(t, t.TempDir(), "exec NODE")
	const containers = 64
	s.deploy("small", wasmtest.Echo(), client.PoolSpec{Containers: containers})
	s.deploy("huge", wasmtest.Echo(), client.PoolSpec{Containers: 1, Limits: client.Limits{Memory: 2 << 30}})
	var pages uint64
	_, err := fmt.Sscan(read(t, s.proc("statm")), &pages)
	testkit.Check(t, err)
	s.setLimit(unix.RLIMIT_AS, pages*uint64(os.Getpagesize())+3<<29)

	// Each instance reserves 64 MiB, so these take turns.
	for i := range containers {
		_, err := s.Call(t.Context(), client.Call{Pool: "small", Method: "m", To: "direct_id:" + strconv.Itoa(i)})
		testkit.Check(t, err)
	}
	_, err = s.call("huge", "m", "")
	if client.CodeOf(err) != client.Overloaded || !strings.Contains(err.Error(), "address space") {
		t.Errorf("an instance that can't fit gave %v", err)
	}
	if status, err := s.Status(t.Context()); status.Instances < 4 {
		t.Errorf("it left the other pool %d instances: %v", status.Instances, err)
	}
	s.wantServing()
}

func TestTheLimitOnThreads(t *testing.T) {
	t.Run("calls that wait take none", func(t *testing.T) {
		data, cmd := asUser(t, "ulimit -u 64 && GOMAXPROCS=2 exec NODE")
		s := awaitService(t, data, cmd)
		const calls = 100
		s.deploy("probe", testkit.Probe(t), client.PoolSpec{Containers: calls, Limits: patient})
		var callers sync.WaitGroup
		for i := range calls {
			callers.Go(func() {
				call := client.Call{Pool: "probe", Method: "nap", Body: []byte("1s"), To: "direct_id:" + strconv.Itoa(i)}
				if _, err := s.Call(t.Context(), call); err != nil && client.CodeOf(err) != client.Overloaded {
					t.Error(err)
				}
			})
		}
		callers.Wait()
		s.wantServing()
	})
	t.Run("too few to start", func(t *testing.T) {
		_, cmd := asUser(t, "ulimit -u 2 && exec NODE")
		node := testkit.Start(t, cmd)
		node.Await("failed to create new OS thread|pthread_create failed")
		if node.Exit() == nil {
			t.Error("the node ended as if it had been asked to")
		}
	})
}
