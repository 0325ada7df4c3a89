// Checks each function of WASI preview 1, and prints what differs from what is expected.
// Its input is "hello". Its descriptors 3 and 4 are read-only folders, and 5 is a scratch folder of 4 MiB.
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <wasi/api.h>

enum { ONE = 3, TWO = 4, SCRATCH = 5, CLOSED = 99, FOLLOW = __WASI_LOOKUPFLAGS_SYMLINK_FOLLOW };

#define READ __WASI_RIGHTS_FD_READ
#define WRITE __WASI_RIGHTS_FD_WRITE
#define CREATE __WASI_OFLAGS_CREAT
#define DIRECTORY __WASI_OFLAGS_DIRECTORY
#define EXCLUSIVE __WASI_OFLAGS_EXCL
#define TRUNCATE __WASI_OFLAGS_TRUNC

static int checks;

static void check(int line, const char *text, long long got, long long want) {
    checks++;
    if (got != want) {
        printf("line %d: %s is %lld, not %lld\n", line, text, got, want);
    }
}

// The C library's error codes are WASI's own.
#define IS(expression, want) check(__LINE__, #expression, (long long)(expression), (long long)(want))
#define OK(expression) IS(expression, 0)

static __wasi_fd_t opened;
static __wasi_size_t count;
static __wasi_filesize_t position;
static __wasi_filestat_t info;
static uint8_t buffer[3 << 20];

static int open_at(__wasi_fd_t base, const char *path, __wasi_oflags_t flags, __wasi_rights_t rights) {
    return __wasi_path_open(base, FOLLOW, path, flags, rights, 0, 0, &opened);
}

static int read_from(__wasi_fd_t fd, size_t size) {
    __wasi_iovec_t vector = {buffer, size};
    return __wasi_fd_read(fd, &vector, 1, &count);
}

static int write_to(__wasi_fd_t fd, const void *data, size_t size) {
    __wasi_ciovec_t vector = {data, size};
    return __wasi_fd_write(fd, &vector, 1, &count);
}

static __wasi_fdstat_t describe(__wasi_fd_t fd) {
    __wasi_fdstat_t description = {0};
    OK(__wasi_fd_fdstat_get(fd, &description));
    return description;
}

static __wasi_inode_t inode(__wasi_fd_t base, const char *path) {
    OK(__wasi_path_filestat_get(base, FOLLOW, path, &info));
    return info.ino;
}

static __wasi_event_t poll_one(__wasi_eventtype_t type, __wasi_fd_t fd) {
    __wasi_subscription_t subscription = {.userdata = 7, .u = {.tag = type, .u.fd_read.file_descriptor = fd}};
    __wasi_event_t event = {0};
    OK(__wasi_poll_oneoff(&subscription, &event, 1, &count));
    IS(event.userdata, 7);
    IS(event.type, type);
    return event;
}

static void streams(void) {
    for (int fd = 0; fd < 3; fd++) {
        IS(isatty(fd), 0);
        OK(__wasi_fd_filestat_get(fd, &info));
        IS(info.filetype, __WASI_FILETYPE_UNKNOWN);
        IS(info.size, fd == 0 ? 5 : 0);
        IS(fcntl(fd, F_GETFL) & O_ACCMODE, fd == 0 ? O_RDONLY : O_WRONLY);
        IS(__wasi_fd_seek(fd, 0, __WASI_WHENCE_CUR, &position), ESPIPE);
        IS(__wasi_fd_tell(fd, &position), ESPIPE);
        IS(__wasi_fd_pread(fd, NULL, 0, 0, &count), ESPIPE);
        IS(__wasi_fd_pwrite(fd, NULL, 0, 0, &count), ESPIPE);
        IS(__wasi_fd_advise(fd, 0, 0, 0), ESPIPE);
        IS(__wasi_fd_readdir(fd, buffer, 99, 0, &count), ENOTDIR);
        IS(open_at(fd, "a", 0, READ), ENOTDIR);
        IS(__wasi_sock_shutdown(fd, __WASI_SDFLAGS_RD), ENOTSOCK);
        OK(__wasi_fd_sync(fd));
    }
    IS(write_to(0, "x", 1), EBADF);
    IS(read_from(1, 1), EBADF);
    IS(__wasi_sock_accept(CLOSED, 0, &opened), EBADF);
    OK(__wasi_fd_fdstat_set_flags(0, __WASI_FDFLAGS_NONBLOCK));
    IS(describe(0).fs_flags, __WASI_FDFLAGS_NONBLOCK);
    IS(__wasi_fd_fdstat_set_flags(0, 32), EINVAL);

    OK(read_from(0, 2));
    IS(poll_one(__WASI_EVENTTYPE_FD_READ, 0).fd_readwrite.nbytes, 3);
    OK(read_from(0, 9));
    IS(count, 3);
    IS(poll_one(__WASI_EVENTTYPE_FD_READ, 0).fd_readwrite.flags, __WASI_EVENTRWFLAGS_FD_READWRITE_HANGUP);
    IS(poll_one(__WASI_EVENTTYPE_FD_WRITE, 1).error, 0);
    IS(poll_one(__WASI_EVENTTYPE_FD_READ, 1).error, EBADF);
    IS(poll_one(__WASI_EVENTTYPE_FD_READ, CLOSED).error, EBADF);
    OK(__wasi_fd_close(0));
    IS(__wasi_fd_close(0), EBADF);
    IS(read_from(0, 1), EBADF);
}

static void clocks(void) {
    __wasi_timestamp_t time;
    OK(__wasi_clock_res_get(__WASI_CLOCKID_MONOTONIC, &time));
    IS(time > 0, 1);
    OK(__wasi_clock_time_get(__WASI_CLOCKID_REALTIME, 0, &time));
    IS(time > 1600000000000000000, 1);
    IS(__wasi_clock_time_get(__WASI_CLOCKID_PROCESS_CPUTIME_ID, 0, &time), EINVAL);
    IS(__wasi_poll_oneoff(NULL, NULL, 0, &count), EINVAL);
    OK(__wasi_sched_yield());
}

static void granted_folders(void) {
    __wasi_prestat_t prestat;
    OK(__wasi_fd_prestat_get(ONE, &prestat));
    IS(prestat.u.dir.pr_name_len, strlen("/one"));
    IS(__wasi_fd_prestat_dir_name(ONE, buffer, 3), ENAMETOOLONG);
    IS(__wasi_fd_prestat_get(1, &prestat), EBADF);
    IS(__wasi_fd_prestat_get(SCRATCH + 1, &prestat), EBADF);

    IS(inode(ONE, ".") == inode(TWO, "."), 0);
    IS(inode(ONE, ".") == inode(SCRATCH, "."), 0);
    IS(inode(ONE, "file") == inode(TWO, "file"), 0);
    IS(inode(ONE, "link"), inode(ONE, "file"));
    IS(inode(ONE, "deep/../inner/.."), inode(ONE, "folder")); // deep is a link to folder/inner
}

// What a read-only folder and a scratch folder have in common. Each has "file" and "folder".
static void any_folder(__wasi_fd_t base) {
    __wasi_fdstat_t own = describe(base);
    OK(__wasi_path_open(base, 0, ".", 0, own.fs_rights_base, own.fs_rights_inheriting, 0, &opened));
    IS(describe(opened).fs_rights_base, own.fs_rights_base);
    IS(own.fs_rights_base & (READ | WRITE | __WASI_RIGHTS_FD_SEEK), 0);
    OK(__wasi_fd_close(opened));
    IS(read_from(base, 1), EISDIR);
    IS(write_to(base, "x", 1), EBADF);
    IS(__wasi_fd_seek(base, 0, __WASI_WHENCE_SET, &position), EISDIR);

    IS(open_at(base, "", 0, READ), ENOENT);
    IS(open_at(base, "missing", 0, WRITE), ENOENT);
    IS(open_at(base, "missing/../file", 0, READ), ENOENT);
    IS(open_at(base, "file/", 0, READ), ENOTDIR);
    IS(open_at(base, "file/.", 0, READ), ENOTDIR);
    IS(open_at(base, "file/../file", 0, READ), ENOTDIR);
    IS(open_at(base, "file", DIRECTORY, READ), ENOTDIR);
    IS(open_at(base, "file", CREATE | EXCLUSIVE, WRITE), EEXIST);
    IS(open_at(base, "file", 16, READ), EINVAL);
    IS(open_at(base, "folder", 0, WRITE), EISDIR);
    IS(open_at(base, "/file", 0, READ), EPERM);
    IS(open_at(base, "folder/../..", 0, READ), EPERM);
    char name[257] = {0};
    memset(name, 'n', 256);
    IS(open_at(base, name, 0, READ), ENAMETOOLONG);
    IS(__wasi_path_create_directory(base, "folder"), EEXIST);
    IS(__wasi_path_readlink(base, "file", buffer, 99, &count), EINVAL);

    // A program that asks for no rights can read, as on other runtimes.
    OK(open_at(base, "folder/..//file", CREATE, 0));
    __wasi_fd_t file = opened;
    IS(open_at(file, "a", 0, READ), ENOTDIR);
    IS(write_to(file, "x", 1), EBADF);
    IS(__wasi_fd_filestat_set_size(file, 0), EBADF);
    IS(__wasi_fd_advise(file, 0, 0, 6), EINVAL);
    OK(__wasi_fd_seek(file, -4, __WASI_WHENCE_END, &position));
    IS(__wasi_fd_seek(file, -3, __WASI_WHENCE_CUR, &position), EINVAL);
    IS(__wasi_fd_seek(file, 0, 3, &position), EINVAL);
    IS(__wasi_fd_pread(file, NULL, 0, -1, &count), EINVAL);
    IS(pread(file, buffer, 2, 0), 2);
    IS(poll_one(__WASI_EVENTTYPE_FD_READ, file).fd_readwrite.nbytes, 4);
    OK(read_from(file, 99));
    IS(count, 4);
    OK(memcmp(buffer, "cdef", 4));
    OK(__wasi_fd_filestat_get(file, &info));
    __wasi_inode_t of_descriptor = info.ino;
    IS(inode(base, "file"), of_descriptor);

    OK(__wasi_fd_fdstat_set_rights(file, __WASI_RIGHTS_FD_TELL, 0));
    IS(read_from(file, 1), ENOTCAPABLE);
    IS(__wasi_fd_seek(file, 0, __WASI_WHENCE_SET, &position), ENOTCAPABLE);
    OK(__wasi_fd_seek(file, 0, __WASI_WHENCE_CUR, &position));
    IS(__wasi_fd_fdstat_set_rights(file, READ, 0), ENOTCAPABLE);

    OK(open_at(base, "folder", DIRECTORY, READ));
    IS(__wasi_fd_renumber(opened, CLOSED), EBADF);
    OK(__wasi_fd_renumber(opened, file));
    IS(describe(file).fs_filetype, __WASI_FILETYPE_DIRECTORY);
    IS(__wasi_fd_close(opened), EBADF);
    OK(__wasi_fd_fdstat_set_rights(file, __WASI_RIGHTS_PATH_OPEN, READ));
    IS(open_at(file, "new", CREATE, READ), ENOTCAPABLE);
    IS(open_at(file, "../file", 0, WRITE), ENOTCAPABLE);
    OK(__wasi_fd_close(file));

    OK(open_at(base, ".", DIRECTORY, READ));
    DIR *listing = fdopendir(opened);
    int dots = 0;
    for (struct dirent *entry; (entry = readdir(listing));) {
        dots += entry->d_name[0] == '.';
        OK(__wasi_path_filestat_get(base, 0, entry->d_name[0] == '.' ? "." : entry->d_name, &info));
        IS(entry->d_ino, info.ino);
        IS(entry->d_type, info.filetype);
    }
    IS(dots, 2);
    closedir(listing);
    OK(__wasi_fd_readdir(base, buffer, 30, 0, &count));
    IS(count, 30);
    OK(__wasi_fd_readdir(base, buffer, 30, -1, &count));
    IS(count, 0);
}

static void read_only_folder(void) {
    IS(open_at(ONE, "file", 0, WRITE), EROFS);
    IS(open_at(ONE, "file", TRUNCATE, READ), EROFS);
    IS(open_at(ONE, "new", CREATE, READ), EROFS);
    IS(open("/one/file", O_RDWR) < 0 ? errno : 0, EROFS);
    IS(__wasi_path_create_directory(ONE, "new"), EROFS);
    IS(__wasi_path_remove_directory(ONE, "folder"), EROFS);
    IS(__wasi_path_unlink_file(ONE, "file"), EROFS);
    IS(__wasi_path_rename(ONE, "file", ONE, "new"), EROFS);
    IS(__wasi_path_rename(ONE, "file", SCRATCH, "new"), EXDEV);
    IS(__wasi_path_link(ONE, 0, "file", ONE, "new"), EROFS);
    IS(__wasi_path_symlink("file", ONE, "new"), EROFS);
    IS(__wasi_path_filestat_set_times(ONE, 0, "file", 0, 0, __WASI_FSTFLAGS_MTIM_NOW), EROFS);
    IS(__wasi_fd_filestat_set_times(ONE, 0, 0, __WASI_FSTFLAGS_MTIM_NOW), EROFS);

    IS(__wasi_path_open(ONE, 0, "link", 0, READ, 0, 0, &opened), ELOOP);
    IS(open_at(ONE, "loop", 0, READ), ELOOP);
    IS(open_at(ONE, "out", 0, READ), EPERM);
    OK(__wasi_path_readlink(ONE, "link", buffer, 3, &count));
    IS(count, 3);
    OK(memcmp(buffer, "fil", 3));

    OK(open_at(ONE, "large", 0, READ));
    OK(read_from(opened, sizeof buffer));
    IS(count, 2 << 20);
    OK(__wasi_fd_close(opened));

    // A walk down and up again, for longer than a path may be.
    OK(open_at(ONE, ".", DIRECTORY, READ));
    __wasi_fd_t at = opened;
    for (int step = 0; step < 1000; step++) {
        OK(open_at(at, step % 2 ? ".." : "folder", DIRECTORY, READ));
        OK(__wasi_fd_renumber(opened, at));
    }
    OK(__wasi_fd_close(at));
}

static void fill_scratch_folder(void) {
    OK(__wasi_path_create_directory(SCRATCH, "folder/"));
    OK(open_at(SCRATCH, "file", CREATE | EXCLUSIVE, WRITE));
    OK(write_to(opened, "abcdef", 6));
    IS(read_from(opened, 1), EBADF);
    OK(__wasi_fd_close(opened));
}

static void scratch_folder(void) {
    int fd = open("/tmp/file", O_RDWR | O_APPEND);
    IS(write(fd, "gh", 2), 2);
    IS(lseek(fd, 0, SEEK_CUR), 8);
    IS(pwrite(fd, "A", 1, 0), 1);
    OK(fcntl(fd, F_SETFL, 0));
    IS(lseek(fd, 9, SEEK_SET), 9);
    IS(write(fd, "j", 1), 1);
    IS(pread(fd, buffer, 99, 0), 10);
    OK(memcmp(buffer, "Abcdefgh\0j", 10));
    OK(__wasi_fd_allocate(fd, 0, 5));
    IS(lseek(fd, 0, SEEK_END), 10);
    OK(__wasi_fd_allocate(fd, 10, 10));
    IS(lseek(fd, 0, SEEK_END), 20);
    IS(__wasi_fd_allocate(fd, 0, 5 << 20), ENOSPC);
    IS(__wasi_fd_filestat_set_size(fd, -1), EINVAL);
    OK(__wasi_fd_datasync(fd));

    OK(__wasi_fd_filestat_set_times(fd, 11, 22, __WASI_FSTFLAGS_ATIM | __WASI_FSTFLAGS_MTIM));
    OK(__wasi_path_filestat_set_times(SCRATCH, 0, "file", 0, 33, __WASI_FSTFLAGS_MTIM));
    OK(__wasi_fd_filestat_get(fd, &info));
    IS(info.atim, 11);
    IS(info.mtim, 33);
    IS(__wasi_fd_filestat_set_times(fd, 0, 0, __WASI_FSTFLAGS_ATIM | __WASI_FSTFLAGS_ATIM_NOW), EINVAL);
    IS(__wasi_path_symlink("file", SCRATCH, "link"), ENOTSUP);
    IS(__wasi_path_link(SCRATCH, 0, "file", SCRATCH, "link"), ENOTSUP);

    OK(rename("/tmp/file", "/tmp/folder/moved"));
    IS(__wasi_path_remove_directory(SCRATCH, "folder"), ENOTEMPTY);
    IS(__wasi_path_unlink_file(SCRATCH, "folder"), EISDIR);
    OK(close(open("/tmp/folder/moved", O_WRONLY | O_TRUNC)));
    OK(unlink("/tmp/folder/moved"));
    OK(rmdir("/tmp/folder"));
    OK(__wasi_fd_filestat_get(fd, &info));
    IS(info.nlink, 0);
    IS(info.size, 0);

    // A write that does not fit is short, and the next one fails.
    IS(lseek(fd, 0, SEEK_SET), 0);
    IS(write(fd, buffer, 3 << 20), 3 << 20);
    IS(write(fd, buffer, 3 << 20), (1 << 20) - 4096);
    IS(write_to(fd, "x", 1), ENOSPC);
    OK(close(fd));

    // freopen renumbers a file to a standard stream.
    IS(freopen("/tmp/log", "w", stderr) == stderr, 1);
    fputs("to the file", stderr);
    OK(fflush(stderr));
    inode(SCRATCH, "log");
    IS(info.size, strlen("to the file"));

    int open_files = 0;
    while (open_at(SCRATCH, "log", 0, READ) == 0) {
        open_files++;
    }
    IS(open_files, 64);
    IS(open_at(SCRATCH, "log", 0, READ), EMFILE);
}

int main(void) {
    streams();
    clocks();
    granted_folders();
    fill_scratch_folder();
    any_folder(ONE);
    any_folder(SCRATCH);
    read_only_folder();
    scratch_folder();
    printf("%s", checks > 2000 ? "done" : "too few checks");
    return EXIT_SUCCESS;
}
