package store

import "golang.org/x/sys/windows"

func freeSpace(dir string) (int64, error) {
	path, err := windows.UTF16PtrFromString(dir)
	if err != nil {
		return 0, err
	}
	var free uint64
	err = windows.GetDiskFreeSpaceEx(path, &free, nil, nil)
	return int64(free), err
}

// syncDir does nothing, as Windows has no way to sync a folder.
func syncDir(string) error { return nil }

// probeWrite finds nothing, as Windows keeps the access that a file was opened with.
func probeWrite(_, _ string) error { return nil }
