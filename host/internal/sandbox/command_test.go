package sandbox

import (
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/testkit"
	wt "github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// mainEnv is that of a call to _start.
type mainEnv struct{ fakeEnv }

func (*mainEnv) Context(_ abi.Field, dst []byte) ([]byte, bool) {
	return append(dst, commandExport...), true
}

func TestAbridgedOutputKeepsBothEndsAndWholeCharacters(t *testing.T) {
	const limit = 64
	random, characters := testkit.Random(t), []string{"a", "é", "語", "😀"}
	for range 500 {
		var whole string
		for range random.IntN(60) {
			whole += characters[random.IntN(len(characters))]
		}
		got := abridge([]byte(whole), limit)
		parts := strings.Split(got, "\n")
		if len(whole) <= limit && got == whole {
			continue
		}
		if len(parts) != 3 {
			t.Fatalf("%q became %q", whole, got)
		}
		kept := len(parts[0]) + len(parts[2])
		if !strings.HasPrefix(whole, parts[0]) || !strings.HasSuffix(whole, parts[2]) || !utf8.ValidString(got) ||
			kept > limit || kept < limit-6 || parts[1] != fmt.Sprintf("[%d bytes left out]", len(whole)-kept) {
			t.Fatalf("%q became %q", whole, got)
		}
	}
	if got := abridge([]byte("a\xffb\n"), limit); got != "a?b" {
		t.Errorf("bytes that are no text became %q", got)
	}
}

func TestTheScratchFolderCountsAsMemory(t *testing.T) {
	limits := Limits{Timeout: patient.Timeout, Memory: 4 * pageSize}
	limits.Grants.Scratch = Scratch{Name: "/tmp", Size: 3 * pageSize}
	in := launch(t, plugin(func(*wt.Module) [][]byte {
		return [][]byte{wt.I32(1), wt.MemoryGrow, wt.Drop, wt.Unreachable}
	}), limits, nil)
	file, err := in.scratchFS.Root().Create("a", false)
	testkit.Check(t, err)
	testkit.Check(t, file.Truncate(2*pageSize))
	if size := in.MemorySize(); size < 3*pageSize {
		t.Errorf("one page of memory and two of files count as %d bytes", size)
	}
	_, err = in.Invoke(abi.Call, nil, &fakeEnv{})
	wantError(t, err, wire.PluginTrap, "memory limit of 256KiB, of which the scratch folder takes 192KiB")
}

func TestASecretIsHiddenBeforeALoggedLineIsCut(t *testing.T) {
	secret := strings.Repeat("@", 40)
	var log lines
	in := &Instance{log: log.log}
	in.grants.HideSecrets = strings.NewReplacer(secret, "-").Replace
	padding := strings.Repeat("x", abi.MaxLogLineSize-len(secret)/2)
	in.logLine(abi.LevelInfo, []byte(padding+secret))
	if len(log) != 1 || log[0] != "info "+padding+"-" {
		t.Errorf("the log has %q", strings.ReplaceAll(fmt.Sprint(log), "xxxx", ""))
	}
}

func TestACommandIsNotToldToBuildALibraryForTimeZones(t *testing.T) {
	for _, p := range []*program{{kind: kindCommand}, {kind: kindPlugin}} {
		p.lacksTimeZones = true
		in := &Instance{shared: &shared{program: p}}
		note := in.timeZoneNote("unknown time zone Europe/Paris")
		suggestsLibrary := strings.Contains(note, "meshhost build")
		if !strings.Contains(note, "go build -tags timetzdata") || suggestsLibrary != (p.kind == kindPlugin) {
			t.Errorf("a module of kind %v is told %q", p.kind, note)
		}
	}
}
