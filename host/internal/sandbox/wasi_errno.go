package sandbox

import (
	"errors"
	"io/fs"
	"syscall"
)

// WASI's error codes.
const (
	errnoSuccess      = 0
	errnoAccess       = 2
	errnoBadFile      = 8
	errnoBusy         = 10
	errnoExists       = 20
	errnoFileTooBig   = 22
	errnoInvalid      = 28
	errnoIO           = 29
	errnoIsDir        = 31
	errnoLoop         = 32
	errnoTooManyFiles = 33
	errnoNameTooLong  = 37
	errnoNoEntry      = 44
	errnoNoSpace      = 51
	errnoNoSys        = 52
	errnoNotDir       = 54
	errnoNotEmpty     = 55
	errnoNotSocket    = 57
	errnoNotSupported = 58
	errnoNotPermitted = 63
	errnoReadOnlyFS   = 69
	errnoIllegalSeek  = 70
	errnoCrossDevice  = 75
	errnoNotCapable   = 76
)

var errnosBySystem = map[syscall.Errno]int64{
	syscall.EBUSY: errnoBusy, syscall.EEXIST: errnoExists, syscall.EFBIG: errnoFileTooBig, syscall.EINVAL: errnoInvalid,
	syscall.EISDIR: errnoIsDir, syscall.ELOOP: errnoLoop, syscall.EMFILE: errnoTooManyFiles,
	syscall.ENFILE: errnoTooManyFiles, syscall.ENAMETOOLONG: errnoNameTooLong, syscall.ENOSPC: errnoNoSpace,
	syscall.ENOTDIR: errnoNotDir, syscall.ENOTEMPTY: errnoNotEmpty,
}

// errnoOf translates an error of the node's file system or of a scratch folder.
func errnoOf(err error) int64 {
	if err == nil {
		return errnoSuccess
	}
	if errors.Is(err, fs.ErrNotExist) {
		return errnoNoEntry
	}
	system, isSystem := errors.AsType[syscall.Errno](err)
	if errno, known := errnosBySystem[system]; known {
		return errno
	}
	switch {
	case errors.Is(err, fs.ErrPermission):
		return errnoAccess
	case isSystem:
		return errnoIO
	}
	return errnoNotPermitted // the path leads out of its folder
}
