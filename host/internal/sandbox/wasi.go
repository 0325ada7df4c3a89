package sandbox

import (
	"encoding/binary"
	"math"
	"slices"
	"time"
)

// wasiModule is WASI preview 1 for a process that has standard streams, folders to read and one to write.
// wazero's implementation is not used because its loops over a guest's vectors
// and paths cannot be interrupted, and it allocates by numbers the guest picks.
const wasiModule = "wasi_snapshot_preview1"

const (
	clockRealtime, clockMonotonic = 0, 1

	// maxVector bounds the buffers of one read or write and the subscriptions of one
	// poll. It is POSIX's usual IOV_MAX.
	maxVector = 1024
)

var le = binary.LittleEndian

func wasiFunctions() map[string]hostFunction {
	functions := map[string]hostFunction{
		"proc_exit": {signature("i", ""), (*Instance).procExit},
	}
	add := func(name, params string, run handler) { functions[name] = hostFunction{signature(params, "i"), run} }
	always := func(errno int64) handler { return func(*Instance, arguments) int64 { return errno } }

	for prefix, list := range map[string]func(*Instance) []string{
		"args":    func(in *Instance) []string { return slices.Concat(in.grants.Args, in.args) },
		"environ": func(in *Instance) []string { return in.grants.Environment },
	} {
		add(prefix+"_sizes_get", "ii", func(in *Instance, a arguments) int64 { return in.listSizes(list(in), a) })
		add(prefix+"_get", "ii", func(in *Instance, a arguments) int64 { return in.listGet(list(in), a) })
	}
	add("clock_res_get", "ii", (*Instance).clockResolution)
	add("clock_time_get", "iIi", (*Instance).clockTime)
	add("random_get", "ii", (*Instance).randomFill)
	add("poll_oneoff", "iiii", (*Instance).poll)
	add("sched_yield", "", always(errnoSuccess))
	add("proc_raise", "i", always(errnoNoSys))

	add("fd_close", "i", onDescriptor(0, (*Instance).fdClose))
	add("fd_renumber", "ii", onDescriptor(0, (*Instance).fdRenumber))
	add("fd_fdstat_get", "ii", onDescriptor(0, (*Instance).fdDescribe))
	add("fd_fdstat_set_flags", "ii", onDescriptor(rightSetFlags, (*Instance).fdSetFlags))
	add("fd_fdstat_set_rights", "iII", onDescriptor(0, (*Instance).fdSetRights))
	add("fd_prestat_get", "ii", onDescriptor(0, (*Instance).prestat))
	add("fd_prestat_dir_name", "iii", onDescriptor(0, (*Instance).prestatName))

	add("fd_read", "iiii", onDescriptor(rightRead, (*Instance).fdRead))
	add("fd_write", "iiii", onDescriptor(rightWrite, (*Instance).fdWrite))
	add("fd_pread", "iiiIi", onDescriptor(rightRead|rightSeek, (*Instance).fdReadAt))
	add("fd_pwrite", "iiiIi", onDescriptor(rightWrite|rightSeek, (*Instance).fdWriteAt))
	add("fd_seek", "iIii", onDescriptor(rightTell, (*Instance).fdSeek))
	add("fd_tell", "ii", onDescriptor(rightTell, (*Instance).fdTell))
	add("fd_advise", "iIIi", onDescriptor(rightAdvise, (*Instance).fdAdvise))
	add("fd_allocate", "iII", onDescriptor(rightAllocate, (*Instance).fdAllocate))
	add("fd_filestat_get", "ii", onDescriptor(rightStat, (*Instance).fdStat))
	add("fd_filestat_set_size", "iI", onDescriptor(rightSetSize, (*Instance).fdSetSize))
	add("fd_filestat_set_times", "iIIi", onDescriptor(rightSetTimes, (*Instance).fdSetTimes))
	nothingBuffered := func(*Instance, *descriptor, arguments) int64 { return errnoSuccess }
	add("fd_sync", "i", onDescriptor(rightSync, nothingBuffered))
	add("fd_datasync", "i", onDescriptor(rightDataSync, nothingBuffered))

	add("fd_readdir", "iiiIi", onDescriptor(rightList, (*Instance).fdList))
	add("path_open", "iiiiiIIii", onPath(2, rightOpen, (*Instance).pathOpen))
	add("path_filestat_get", "iiiii", onPath(2, rightPathStat, (*Instance).pathStat))
	add("path_filestat_set_times", "iiiiIIi", onPath(2, rightPathSetTimes, (*Instance).pathSetTimes))
	add("path_readlink", "iiiiii", onPath(1, rightReadLink, (*Instance).pathReadLink))
	add("path_create_directory", "iii", onPath(1, rightCreateFolder, (*Instance).pathCreateFolder))
	add("path_remove_directory", "iii", onPath(1, rightRemoveFolder, (*Instance).pathRemoveFolder))
	add("path_unlink_file", "iii", onPath(1, rightUnlink, (*Instance).pathUnlink))
	add("path_rename", "iiiiii", onPath(1, rightRenameSource, (*Instance).pathRename))
	add("path_link", "iiiiiii", onPath(2, rightLinkSource, (*Instance).pathLink))
	add("path_symlink", "iiiii", (*Instance).pathSymlink)

	notSocket := onDescriptor(0, func(*Instance, *descriptor, arguments) int64 { return errnoNotSocket })
	add("sock_accept", "iii", notSocket)
	add("sock_recv", "iiiiii", notSocket)
	add("sock_send", "iiiii", notSocket)
	add("sock_shutdown", "ii", notSocket)
	return functions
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

const (
	subscriptionSize, eventSize = 48, 32

	eventClock, eventRead, eventWrite = 0, 1, 2
)

// event is what a subscription reports once it is due.
type event struct {
	wait      time.Duration
	errno     int64
	available int64 // bytes to read
	hangup    bool
}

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
	for s := range slices.Chunk(subscriptions, subscriptionSize) {
		e := in.readSubscription(s)
		if e.wait < earliest {
			earliest, events = e.wait, events[:0]
		}
		if e.wait == earliest {
			events = e.appendTo(events, s)
		}
	}
	in.sleep(earliest)
	copy(out, events)
	le.PutUint32(count, uint32(len(events)/eventSize))
	return errnoSuccess
}

func (e event) appendTo(events, subscription []byte) []byte {
	var record [eventSize]byte
	copy(record[:8], subscription) // the guest's own tag
	le.PutUint16(record[8:], uint16(e.errno))
	record[10] = subscription[8]
	le.PutUint64(record[16:], uint64(e.available))
	if e.hangup {
		record[24] = 1
	}
	return append(events, record[:]...)
}

func (in *Instance) readSubscription(s []byte) event {
	switch kind, id := s[8], le.Uint32(s[16:]); kind {
	case eventClock:
		return in.clockEvent(id, le.Uint64(s[24:]), le.Uint16(s[40:]))
	case eventRead:
		return in.descriptorEvent(id, rightRead)
	case eventWrite:
		return in.descriptorEvent(id, rightWrite)
	}
	return event{errno: errnoInvalid}
}

func (in *Instance) clockEvent(id uint32, timeout uint64, flags uint16) event {
	const absolute = 1
	t, ok := in.readClock(id)
	if !ok || flags&^absolute != 0 {
		return event{errno: errnoInvalid}
	}
	if flags == absolute {
		timeout -= min(timeout, t)
	}
	return event{wait: time.Duration(min(timeout, math.MaxInt64))}
}

// descriptorEvent is due at once, since no stream or file ever blocks.
func (in *Instance) descriptorEvent(fd uint32, direction rights) event {
	d, errno := in.descriptor(fd, direction|rightPoll)
	if errno != errnoSuccess || direction == rightWrite {
		return event{errno: errno}
	}
	stat, errno := d.file.stat()
	if _, isInput := d.file.(standardInput); isInput {
		left := stat.size - in.inputOffset
		return event{available: left, hangup: left == 0}
	}
	return event{errno: errno, available: max(stat.size-d.offset, 0)}
}
