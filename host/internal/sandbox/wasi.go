package sandbox

import (
	"bytes"
	"encoding/binary"
	"math"
	"time"

	"github.com/meshhost/meshhost/abi"
)

// wasiModule is WASI preview 1 for a process that has standard streams, and folders to read.
// wazero's implementation is not used because its loops over a guest's vectors
// and paths cannot be interrupted, and it allocates by numbers the guest picks.
const wasiModule = "wasi_snapshot_preview1"

const (
	errnoSuccess = 0
	errnoBadFile = 8
	errnoTooBig  = 22
	errnoInvalid = 28
	errnoNoSys   = 52

	fdStdin, fdStdout, fdStderr = 0, 1, 2

	clockRealtime, clockMonotonic = 0, 1

	// maxVector bounds the buffers of one write and the subscriptions of one
	// poll. It is POSIX's usual IOV_MAX.
	maxVector = 1024
)

var le = binary.LittleEndian

func wasiFunctions() map[string]hostFunction {
	functions := map[string]hostFunction{
		"proc_exit": {signature("i", ""), (*Instance).procExit},
	}
	add := func(run handler, params string, names ...string) {
		for _, name := range names {
			functions[name] = hostFunction{signature(params, "i"), run}
		}
	}
	always := func(errno int64) handler { return func(*Instance, arguments) int64 { return errno } }

	for prefix, list := range map[string]func(*Grants) []string{
		"args": func(g *Grants) []string { return g.Args }, "environ": func(g *Grants) []string { return g.Environment },
	} {
		add(func(in *Instance, a arguments) int64 { return in.listSizes(list(&in.grants), a) }, "ii", prefix+"_sizes_get")
		add(func(in *Instance, a arguments) int64 { return in.listGet(list(&in.grants), a) }, "ii", prefix+"_get")
	}
	add((*Instance).clockResolution, "ii", "clock_res_get")
	add((*Instance).clockTime, "iIi", "clock_time_get")
	add((*Instance).randomFill, "ii", "random_get")
	add((*Instance).poll, "iiii", "poll_oneoff")
	add(always(errnoSuccess), "", "sched_yield")
	add(always(errnoNoSys), "i", "proc_raise")
	add((*Instance).fdWrite, "iiii", "fd_write")
	add(streamOrFile((*Instance).readInput, (*Instance).fileRead), "iiii", "fd_read")
	add(streamOrFile(describeStream(24, 0), (*Instance).fileFlags), "ii", "fd_fdstat_get")
	add(streamOrFile(describeStream(64, 16), (*Instance).fileStat), "ii", "fd_filestat_get")
	add(streamOrFile(always(errnoSuccess), (*Instance).fileClose), "i", "fd_close")
	accept := streamOrFile(always(errnoSuccess), func(*Instance, *descriptor, arguments) int64 { return errnoSuccess })
	add(accept, "ii", "fd_fdstat_set_flags")
	add(accept, "i", "fd_sync", "fd_datasync")
	add(accept, "iIIi", "fd_advise")

	add(onFile((*Instance).prestat), "ii", "fd_prestat_get")
	add(onFile((*Instance).prestatName), "iii", "fd_prestat_dir_name")
	add(onFile((*Instance).pathOpen), "iiiiiIIii", "path_open")
	add(onFile((*Instance).pathStat), "iiiii", "path_filestat_get")
	add(onFile((*Instance).readLink), "iiiiii", "path_readlink")
	add(onFile((*Instance).fileReadAt), "iiiIi", "fd_pread")
	add(onFile((*Instance).readFolder), "iiiIi", "fd_readdir")
	add(onFile((*Instance).fileSeek), "iIii", "fd_seek")
	add(onFile((*Instance).fileTell), "ii", "fd_tell")

	readOnly := refuseChange(0)
	add(readOnly, "iI", "fd_filestat_set_size")
	add(readOnly, "iii", "path_create_directory", "path_remove_directory", "path_unlink_file")
	add(readOnly, "iII", "fd_allocate", "fd_fdstat_set_rights")
	add(readOnly, "iIIi", "fd_filestat_set_times")
	add(readOnly, "iiiIi", "fd_pwrite")
	add(refuseChange(2), "iiiii", "path_symlink")
	add(readOnly, "iiiiii", "path_rename")
	add(readOnly, "iiiiiii", "path_link")
	add(readOnly, "iiiiIIi", "path_filestat_set_times")

	// No descriptor is a socket, or can be renumbered.
	none := always(errnoBadFile)
	add(none, "ii", "fd_renumber", "sock_shutdown")
	add(none, "iii", "sock_accept")
	add(none, "iiiii", "sock_send")
	add(none, "iiiiii", "sock_recv")
	return functions
}

func streamOrFile(stream handler, file func(*Instance, *descriptor, arguments) int64) handler {
	other := onFile(file)
	return func(in *Instance, a arguments) int64 {
		if a.u32(0) <= fdStderr {
			return stream(in, a)
		}
		return other(in, a)
	}
}

func (in *Instance) procExit(a arguments) int64 {
	if in.shared.program.kind != kindPlugin && in.env != nil {
		in.exitCode = a.u32(0)
		in.doom(errExited)
	}
	in.doom(trapf("it exited with code %d", a.u32(0)))
	panic(errAborted)
}

func (in *Instance) listSizes(list []string, a arguments) int64 {
	size := 0
	for _, item := range list {
		size += len(item) + 1
	}
	le.PutUint32(in.span(a.u32(0), 4), uint32(len(list)))
	le.PutUint32(in.span(a.u32(1), 4), uint32(size))
	return errnoSuccess
}

func (in *Instance) listGet(list []string, a arguments) int64 {
	at := a.u32(1)
	for i, item := range list {
		le.PutUint32(in.span(a.u32(0), uint64(4*len(list)))[4*i:], at)
		at += uint32(copy(in.span(at, uint64(len(item)+1)), item+"\x00"))
	}
	return errnoSuccess
}

// timeOfDay is in Unix nanoseconds. It is the clock by which the guest's timers will fire.
func (in *Instance) timeOfDay() int64 { return in.shared.engine.clock().UnixNano() }

func (in *Instance) readClock(id uint32) (nanoseconds uint64, ok bool) {
	switch id {
	case clockRealtime:
		return uint64(in.timeOfDay()), true
	case clockMonotonic:
		return uint64(now()), true
	}
	return 0, false
}

func (in *Instance) clockResolution(a arguments) int64 {
	if a.u32(0) > clockMonotonic {
		return errnoInvalid
	}
	le.PutUint64(in.span(a.u32(1), 8), uint64(time.Microsecond))
	return errnoSuccess
}

func (in *Instance) clockTime(a arguments) int64 {
	t, ok := in.readClock(a.u32(0))
	if !ok {
		return errnoInvalid
	}
	le.PutUint64(in.span(a.u32(2), 8), t)
	return errnoSuccess
}

// describeStream makes a function that fills a record of the given size with
// zeros, but for the file type at typeOffset.
func describeStream(size uint64, typeOffset int) handler {
	return func(in *Instance, a arguments) int64 {
		record := in.span(a.u32(1), size)
		clear(record)
		record[typeOffset] = typeDevice
		return errnoSuccess
	}
}

// readInput gives a command the call's body. For others standard input is empty.
func (in *Instance) readInput(a arguments) int64 {
	var input []byte
	if a.u32(0) != fdStdin {
		return errnoBadFile
	} else if in.shared.program.kind == kindCommand {
		input = in.input
	}
	return in.readVector(a, 3, bytes.NewReader(input), &in.inputOffset)
}

func (in *Instance) fdWrite(a arguments) int64 {
	var s *stream
	switch a.u32(0) {
	case fdStdout:
		s = &in.console.stdout
	case fdStderr:
		s = &in.console.stderr
	default:
		return errnoBadFile
	}
	if a.u32(2) > maxVector {
		return errnoInvalid
	}
	var written uint32
	for vector := in.span(a.u32(1), 8*uint64(a.u32(2))); len(vector) > 0; vector = vector[8:] {
		data := in.span(le.Uint32(vector), uint64(le.Uint32(vector[4:])))
		if s == &in.console.stdout && in.shared.program.kind == kindCommand {
			if in.appendOutput(data) != int64(abi.CodeOK) {
				return errnoTooBig
			}
		} else if !in.print(s, data) {
			return errnoTooBig
		}
		written += uint32(len(data))
	}
	le.PutUint32(in.span(a.u32(3), 4), written)
	return errnoSuccess
}

const subscriptionSize, eventSize = 48, 32

// poll waits for the earliest subscription, and reports all that are due by then.
func (in *Instance) poll(a arguments) int64 {
	n := int(a.u32(2))
	if n <= 0 || n > maxVector {
		return errnoInvalid
	}
	subscriptions := in.span(a.u32(0), uint64(n*subscriptionSize))
	out, count := in.span(a.u32(1), uint64(n*eventSize)), in.span(a.u32(3), 4)

	// The two ranges may overlap, so the events are gathered apart.
	events := make([]byte, 0, eventSize)
	earliest := time.Duration(math.MaxInt64)
	for s := subscriptions; len(s) > 0; s = s[subscriptionSize:] {
		wait, errno := in.readSubscription(s)
		if wait < earliest {
			earliest, events = wait, events[:0]
		}
		if wait == earliest {
			var event [eventSize]byte
			copy(event[:8], s) // the guest's own tag
			event[8], event[10] = errno, s[8]
			events = append(events, event[:]...)
		}
	}
	in.sleep(earliest)
	copy(out, events)
	le.PutUint32(count, uint32(len(events)/eventSize))
	return errnoSuccess
}

// readSubscription gives the time until a subscription is due, and its event's error.
func (in *Instance) readSubscription(s []byte) (time.Duration, byte) {
	const eventClock, eventWrite, absolute = 0, 2, 1
	switch kind, id := s[8], le.Uint32(s[16:]); {
	case kind == eventClock:
		t, ok := in.readClock(id)
		if !ok {
			return 0, errnoInvalid
		}
		wait := le.Uint64(s[24:])
		if s[40]&absolute != 0 {
			wait -= min(wait, t)
		}
		return time.Duration(min(wait, math.MaxInt64)), errnoSuccess
	case kind > eventWrite:
		return 0, errnoInvalid
	case id > fdStderr:
		return 0, errnoBadFile
	}
	return 0, errnoSuccess // the standard streams are always ready
}
