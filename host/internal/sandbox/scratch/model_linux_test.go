package scratch

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// pair is an FS and its model, which is a folder of Linux's own. Both get the same operations.
type pair struct {
	t      *testing.T
	random *rand.Rand
	fs     *FS
	top    string
	open   []openFile
}

type openFile struct {
	node  *Node
	model *os.File
}

// path gives one among few names, so that operations often meet. It never leads above the root.
func (p *pair) path() string {
	names := []string{"a", "a", "a", "b", "b", "b", "c", "c", ".", "..", "", strings.Repeat("n", MaxNameSize+1)}
	for {
		parts := make([]string, 1+p.random.IntN(2)+p.random.IntN(2))
		for i := range parts {
			parts[i] = names[p.random.IntN(len(names))]
		}
		joined := strings.Join(parts, "/")
		// The model's root is not the top of its file system, so it can be removed and renamed.
		if cleaned := path.Clean(joined); parts[0] != "" && cleaned != "." && !strings.HasPrefix(cleaned, "..") {
			return joined
		}
	}
}

func (p *pair) agree(operation string, got, want error) {
	p.t.Helper()
	gotErrno, _ := errors.AsType[syscall.Errno](got)
	wantErrno, _ := errors.AsType[syscall.Errno](want)
	// Where several errors apply, which comes first depends on the kernel's version and its file system.
	anyError := strings.HasPrefix(operation, "rename") &&
		(strings.Contains(operation+" ", "/ ") || strings.Contains(operation, "nnn"))
	if wantErrno == syscall.EEXIST && gotErrno == syscall.ENOTEMPTY { // POSIX allows both
		wantErrno = gotErrno
	}
	if (got == nil) != (want == nil) || gotErrno != wantErrno && !anyError {
		p.t.Fatalf("%.200s: got %v, and Linux %v", operation, got, want)
	}
}

func (p *pair) changeTree() {
	root, name := p.fs.Root(), p.path()
	modelled := p.top + "/" + name
	switch p.random.IntN(7) {
	case 0:
		p.agree("mkdir "+name, root.Mkdir(name), syscall.Mkdir(modelled, 0o700))
	case 1:
		p.agree("rmdir "+name, root.Rmdir(name), syscall.Rmdir(modelled))
	case 2:
		p.agree("unlink "+name, root.Unlink(name), syscall.Unlink(modelled))
	case 3, 4:
		to := p.path()
		p.agree("rename "+name+" to "+to, root.Rename(name, root, to), syscall.Rename(modelled, p.top+"/"+to))
	case 5:
		_, err := root.Lookup(name)
		_, want := os.Stat(modelled)
		p.agree("look up "+name, err, want)
	case 6:
		flags := os.O_RDWR | os.O_CREATE | p.random.IntN(2)*os.O_EXCL
		node, err := root.Create(name, flags&os.O_EXCL != 0)
		model, want := os.OpenFile(modelled, flags, 0o600)
		p.agree(fmt.Sprintf("create %s with the flags %#x", name, flags), err, want)
		if err == nil {
			node.Hold()
			p.open = append(p.open, openFile{node, model})
		}
	}
}

func (p *pair) useOpenFile() {
	i := p.random.IntN(len(p.open))
	f := p.open[i]
	// Half of the numbers lie at the edge of a block.
	number := func() int {
		if p.random.IntN(2) == 0 {
			return max(p.random.IntN(4)*BlockSize+p.random.IntN(3)-1, 0)
		}
		return p.random.IntN(3 * BlockSize)
	}
	offset := int64(number())
	switch p.random.IntN(8) {
	case 0:
		f.node.Release()
		testkit.Check(p.t, f.model.Close())
		p.open = slices.Delete(p.open, i, i+1)
	case 1, 2:
		p.agree("truncate", f.node.Truncate(offset), f.model.Truncate(offset))
	case 3, 4:
		data := bytes.Repeat([]byte{byte(1 + p.random.IntN(255))}, number())
		_, err := f.node.WriteAt(data, offset)
		_, want := f.model.WriteAt(data, offset)
		p.agree("write", err, want)
	default:
		got := bytes.Repeat([]byte("?"), number())
		want := bytes.Clone(got)
		n, err := f.node.ReadAt(got, offset)
		wantN, wantErr := f.model.ReadAt(want, offset)
		p.agree("read", err, wantErr)
		if n != wantN || !bytes.Equal(got, want) {
			p.t.Fatalf("a read at %d gave %d bytes that differ from Linux's %d", offset, n, wantN)
		}
	}
}

// compareTree checks a node and all under it against the model, and gives the bytes that they should count as.
func (p *pair) compareTree(n *Node, modelled string) (used int64) {
	if !n.IsFolder() {
		want, err := os.ReadFile(modelled)
		testkit.Check(p.t, err)
		got, err := io.ReadAll(io.NewSectionReader(n, 0, n.Size()))
		if err != nil || !bytes.Equal(got, want) {
			p.t.Fatalf("%s differs: %v", modelled, err)
		}
		return cost(int64(len(want)))
	}
	want, err := os.ReadDir(modelled)
	testkit.Check(p.t, err)
	entries := slices.Collect(n.List(2))
	if len(entries) != len(want) {
		p.t.Fatalf("%s has %d entries, and on Linux %d", modelled, len(entries), len(want))
	}
	for _, e := range entries {
		used += p.compareTree(e.Node, modelled+"/"+e.Name)
	}
	return used + EntrySize
}

func TestItBehavesAsLinuxDoes(t *testing.T) {
	random := testkit.Random(t)
	for range 30 {
		p := &pair{t: t, random: random, fs: newFS(1 << 30), top: t.TempDir()}
		for range 400 {
			p.changeTree()
			if len(p.open) > 0 {
				p.useOpenFile()
			}
		}
		for _, f := range p.open {
			f.node.Release()
			testkit.Check(t, f.model.Close())
		}
		if want := p.compareTree(p.fs.Root(), p.top) - EntrySize; p.fs.Used() != want {
			t.Fatalf("%d bytes are counted, and the files have %d", p.fs.Used(), want)
		}
	}
}
