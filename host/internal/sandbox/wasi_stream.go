package sandbox

import (
	"io"
	"syscall"

	"github.com/meshhost/meshhost/abi"
)

// The standard streams of an instance. Like pipes they can't seek, and their type is unknown, as WASI has none
// for a pipe. A character device would be taken for a terminal.
type (
	standardInput  struct{ in *Instance }
	standardOutput struct{ in *Instance }
	standardError  struct{ in *Instance }
)

func streamStat(fd uint64, fileType byte) fileStat {
	const firstInode = 1 << 61 // above a scratch folder's, and below those of hostInode
	return fileStat{device: deviceStreams, inode: firstInode + fd, links: 1, fileType: fileType}
}

func (standardInput) fileType() byte { return typeUnknown }
func (standardInput) close()         {}

// content is the call's body for a command. For other modules standard input is empty.
func (s standardInput) content() []byte {
	if s.in.shared.program.kind == kindCommand {
		return s.in.input
	}
	return nil
}

// stat gives the body's size, by which some programs tell whether they have any input.
func (s standardInput) stat() (fileStat, int64) {
	stat := streamStat(0, typeUnknown)
	stat.size = int64(len(s.content()))
	return stat, errnoSuccess
}

func (s standardInput) ReadAt(buffer []byte, _ int64) (int, error) {
	n := copy(buffer, s.content()[s.in.inputOffset:])
	s.in.inputOffset += int64(n)
	if n < len(buffer) {
		return n, io.EOF
	}
	return n, nil
}

// fileType is a terminal's outside of _start. A C library holds back what goes to a pipe until the program exits,
// so the output of a callback or a method, which only returns, would never appear.
func (s standardOutput) fileType() byte {
	if s.in.inMain {
		return typeUnknown
	}
	return typeDevice
}

func (s standardOutput) stat() (fileStat, int64) { return streamStat(1, s.fileType()), errnoSuccess }
func (standardOutput) close()                    {}

func (s standardOutput) WriteAt(data []byte, _ int64) (int, error) {
	var taken bool
	if s.in.shared.program.kind == kindCommand {
		taken = s.in.appendOutput(data) == int64(abi.CodeOK)
	} else {
		taken = s.in.print(&s.in.console.stdout, data)
	}
	if !taken {
		return 0, syscall.EFBIG
	}
	return len(data), nil
}

func (standardError) fileType() byte          { return typeUnknown }
func (standardError) stat() (fileStat, int64) { return streamStat(2, typeUnknown), errnoSuccess }
func (standardError) close()                  {}

func (s standardError) WriteAt(data []byte, _ int64) (int, error) {
	if !s.in.print(&s.in.console.stderr, data) {
		return 0, syscall.EFBIG
	}
	if s.in.shared.program.kind == kindCommand {
		s.in.errorOutput = append(s.in.errorOutput, data...) // print has counted it towards the log's limit
	}
	return len(data), nil
}
