#include "preload/session/warning.h"

#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "preload/fd/temporary_fds.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/process/process.h"

enum {
    RUN_SLOT_COUNT = 512,
    MAX_PATH_BYTES = 1024,
};

static const char *const causes[FALLBACK_COUNT] = {
    [FALLBACK_NOT_OWNER] = "its mount is another user's",
    [FALLBACK_UNSHARED_MOUNT] =
        "its mount has --cache page or --workers 0, or its pool is on overlayfs",
    [FALLBACK_READ_ONLY] = "its mount is read-only",
    [FALLBACK_OTHER_BUILD] = "the daemon of its mount is another version of pmfs",
    [FALLBACK_UNMAPPED] = "the process could not open or map its pool",
    [FALLBACK_ADDRESS_LIMIT] = "the process has an address space limit",
};

static struct {
    _Atomic bool is_enabled;
    uint64_t run_id, device, inode;
    char directory[MAX_PATH_BYTES];
    /* Static, since the caller's stack may be small. Only the thread that clears `is_enabled` uses
     * them. */
    char path[MAX_PATH_BYTES], line[2 * MAX_PATH_BYTES];
} warning;

void warning_start(void)
{
    char *text = secure_getenv("PMFS_RUN_WARNING");
    uint64_t *fields[] = {&warning.run_id, &warning.device, &warning.inode};
    for (unsigned i = 0; text && i < sizeof fields / sizeof *fields; i++) {
        *fields[i] = strtoull(text, &text, 10);
        text = *text == ':' ? text + 1 : NULL;
    }
    if (text && strlen(text) < sizeof warning.directory) {
        strcpy(warning.directory, text);
        warning.is_enabled = true;
    }
}

/* Returns whether descriptor 2 is still the launcher's, and a write to it would neither block nor
 * raise SIGPIPE or SIGXFSZ. */
static bool probe_standard_error(void)
{
    struct stat status;
    struct pollfd output = {STDERR_FILENO, POLLOUT, 0};
    return fstat(STDERR_FILENO, &status) == 0 && status.st_dev == warning.device &&
           status.st_ino == warning.inode && !has_limit(RLIMIT_FSIZE) &&
           raw_syscall(SYS_ppoll, &output, 1L, &(struct timespec){0}, NULL, 0L) == 1 &&
           output.revents == POLLOUT;
}

static bool try_store_run_id(long fd)
{
    struct stat status;
    uint64_t stored_id = 0, offset = warning.run_id / 2 % RUN_SLOT_COUNT * sizeof stored_id;
    /* The lock's holder is printing a line at this moment, most likely for the same run. */
    return fstat((int)fd, &status) == 0 && S_ISREG(status.st_mode) && status.st_nlink == 1 &&
           status.st_uid == geteuid() && flock((int)fd, LOCK_EX | LOCK_NB) == 0 &&
           raw_syscall(SYS_pread64, fd, &stored_id, sizeof stored_id, offset) >= 0 &&
           stored_id != warning.run_id &&
           raw_syscall(SYS_pwrite64, fd, &warning.run_id, sizeof stored_id, offset) > 0;
}

/* Returns whether this is the first process of the run that makes this call. */
static bool try_claim_warning(void)
{
    snprintf(warning.line, sizeof warning.line, "%s/pmfs-run-warnings-%u", warning.directory,
             geteuid());
    long flags = O_RDWR | O_CREAT | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC;
    long fd =
        WITH_STANDARD_FDS(raw_syscall(SYS_openat, (long)AT_FDCWD, warning.line, flags, 0600L));
    if (fd < 0)
        return false;
    bool is_first = try_store_run_id(fd);
    flock((int)fd, LOCK_UN); /* a concurrent fork may have inherited the descriptor */
    raw_syscall(SYS_close, fd);
    return is_first;
}

/* Returns the path of `fd`, with a question mark for each control character. */
static const char *read_printable_path(int fd)
{
    snprintf(warning.line, sizeof warning.line, "/proc/thread-self/fd/%d", fd);
    ssize_t length = readlinkat(AT_FDCWD, warning.line, warning.path, sizeof warning.path - 1);
    for (ssize_t i = 0; i < length; i++)
        if ((unsigned char)warning.path[i] < ' ')
            warning.path[i] = '?';
    return length > 0 ? warning.path : "a file";
}

void warning_report_fallback(int fd, enum fallback fallback)
{
    if (!causes[fallback] || !warning.is_enabled || !probe_standard_error() || !probe_spare_fds() ||
        !atomic_exchange(&warning.is_enabled, false) || !try_claim_warning())
        return;
    const char *path = read_printable_path(fd);
    long length = snprintf(warning.line, sizeof warning.line, "pmfs run: no fast path for %s: %s\n",
                           path, causes[fallback]);
    raw_syscall(SYS_write, (long)STDERR_FILENO, warning.line, length);
}
