#include "seccomp/filters.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <linux/membarrier.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fuse/lease_protocol.h"
#include "fuse/sync_protocol.h"

#ifndef MADV_POPULATE_READ
#define MADV_POPULATE_READ 22
#define MADV_POPULATE_WRITE 23
#endif

/* The state of a parser that reads the number after `key` from a stream of bytes. */
struct status_field {
    const char *key;
    size_t matched_length;
    int value;
};

static void parse_byte(struct status_field *field, char byte)
{
    if (!field->key[field->matched_length] && byte >= '0' && byte <= '9')
        field->value = 10 * field->value + byte - '0';
    else if (byte == field->key[field->matched_length])
        field->matched_length++;
    else
        field->matched_length = byte == '\n';
}

int seccomp_read_filter_count(long (*make_syscall)(long, ...))
{
    long fd =
        make_syscall(SYS_openat, (long)AT_FDCWD, "/proc/self/status", (long)O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return -1;
    struct status_field mode = {.key = "\nSeccomp:\t"}, count = {.key = "\nSeccomp_filters:\t"};
    char chunk[2048];
    long size;
    while ((size = make_syscall(SYS_read, fd, chunk, sizeof chunk)) > 0)
        for (long i = 0; i < size; i++) {
            parse_byte(&mode, chunk[i]);
            parse_byte(&count, chunk[i]);
        }
    make_syscall(SYS_close, fd);
    /* Linux before 5.9 reports no count. */
    return size < 0 ? -1 : count.value ? count.value : mode.value != 0;
}

int seccomp_count_filters(void)
{
    return seccomp_read_filter_count(syscall);
}

/* A system call that a client makes. The arguments that filters commonly test are real, and the
 * others make the call do nothing. */
struct test_call {
    long number;
    long arguments[6];
    bool is_optional; /* the client has a fallback if the filter returns an error */
};

static const struct test_call test_calls[] = {
    {SYS_bind, {-1}, true},
    {SYS_clock_nanosleep, {-1}, false},
    {SYS_connect, {-1}, true},
    {SYS_eventfd2, {0, -1}, true},
    {SYS_faccessat, {-1}, true},
    {SYS_fcntl, {-1, F_DUPFD_CLOEXEC}, true},
    {SYS_fcntl, {-1, F_GETFL}, false},
    {SYS_fcntl, {-1, F_GET_SEALS}, true},
    {SYS_fcntl, {-1, F_OFD_SETLK}, true},
    {SYS_flock, {-1}, true},
    {SYS_fstat, {-1}, false},
    {SYS_fstatfs, {-1}, true},
    {SYS_futex, {0, FUTEX_WAKE}, false},
    {SYS_futex, {0, FUTEX_CMP_REQUEUE_PRIVATE}, true},
    {SYS_get_robust_list, {0}, true},
    {SYS_getdents64, {-1}, false},
    {SYS_geteuid, {0}, false},
    {SYS_getpid, {0}, false},
    {SYS_getrusage, {RUSAGE_THREAD}, true},
    {SYS_getsockname, {-1}, true},
    {SYS_getsockopt, {-1, SOL_SOCKET, SO_PEERCRED}, true},
    {SYS_gettid, {0}, false},
    {SYS_ioctl, {-1, LEASE_IOCTL}, true},
    {SYS_ioctl, {-1, SYNC_IOCTL}, true},
    {SYS_lseek, {-1}, false},
    {SYS_madvise, {0, 0, MADV_DONTDUMP}, true},
    {SYS_madvise, {0, 0, MADV_DONTFORK}, true},
    {SYS_madvise, {0, 0, MADV_DONTNEED}, true},
    {SYS_madvise, {0, 0, MADV_POPULATE_READ}, true},
    {SYS_madvise, {0, 0, MADV_POPULATE_WRITE}, true},
    {SYS_madvise, {0, 0, MADV_RANDOM}, true},
    {SYS_madvise, {0, 0, MADV_REMOVE}, true},
    {SYS_madvise, {0, 0, MADV_WIPEONFORK}, false},
    {SYS_membarrier, {MEMBARRIER_CMD_QUERY}, true},
    {SYS_mincore, {0}, true},
    {SYS_mlock2, {-1, -1, -1}, true},
    {SYS_mmap, {0, 0, PROT_READ | PROT_WRITE, MAP_SHARED, -1}, true},
    {SYS_mprotect, {0, 0, PROT_READ | PROT_WRITE}, true},
    {SYS_mremap, {0}, false},
    {SYS_msync, {0, 0, MS_SYNC}, false},
    {SYS_munlock, {0}, true},
    {SYS_nanosleep, {0}, false},
    {SYS_newfstatat, {-1}, false},
    {SYS_openat, {AT_FDCWD, 0, O_RDWR | O_CLOEXEC}, true},
    {SYS_ppoll, {0, -1}, true},
    {SYS_pread64, {-1}, false},
    {SYS_preadv, {-1}, false},
    {SYS_prlimit64, {0, RLIMIT_AS}, false},
    {SYS_process_vm_readv, {0}, true},
    {SYS_process_vm_writev, {0}, true},
    {SYS_pwrite64, {-1}, false},
    {SYS_pwritev, {-1}, false},
    {SYS_readlinkat, {-1}, true},
    {SYS_readv, {-1}, false},
    {SYS_recvfrom, {-1}, true},
    {SYS_recvmsg, {-1}, true},
    {SYS_rt_sigaction, {0}, false},
    {SYS_rt_sigpending, {0}, false},
    {SYS_rt_sigprocmask, {0}, false},
    {SYS_rt_tgsigqueueinfo, {0}, false},
    {SYS_sched_yield, {0}, true},
    {SYS_sendmsg, {-1}, true},
    {SYS_set_tid_address, {0}, false},
    {SYS_sigaltstack, {0}, false},
    {SYS_socket, {AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC}, true},
    {SYS_statx, {-1}, true},
    {SYS_sync_file_range, {-1}, false},
    {SYS_tgkill, {0}, false},
    {SYS_utimensat, {-1}, true},
    {SYS_writev, {-1}, false},
#ifdef SYS_access
    {SYS_access, {0}, true},
#endif
};

static bool make_test_calls(void)
{
    for (size_t i = 0; i < sizeof test_calls / sizeof *test_calls; i++) {
        const long *args = test_calls[i].arguments;
        if (syscall(test_calls[i].number, args[0], args[1], args[2], args[3], args[4], args[5]) <
                0 &&
            !test_calls[i].is_optional && (errno == EPERM || errno == EACCES || errno == ENOSYS))
            return false;
    }
    return true;
}

static bool use_protection_key(void)
{
#ifdef __x86_64__
    long key = syscall(SYS_pkey_alloc, 0L, (long)PKEY_DISABLE_ACCESS);
    return key > 0 && !syscall(SYS_pkey_mprotect, 0L, 0L, (long)PROT_READ | PROT_WRITE, key);
#else
    return false;
#endif
}

static bool test_in_child(bool (*test)(void))
{
    /* With no exit signal, the child leaves no SIGCHLD pending for the program. */
    long child = syscall(SYS_clone, 0L, 0L, 0L, 0L, 0L);
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        _exit(!test());
    }
    int status;
    return child > 0 && TEMP_FAILURE_RETRY(waitpid((pid_t)child, &status, __WALL)) == child &&
           status == 0;
}

bool seccomp_probe_client_calls(void)
{
    return test_in_child(make_test_calls);
}

bool seccomp_probe_protection_keys(void)
{
    return test_in_child(use_protection_key);
}
