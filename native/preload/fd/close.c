/* The calls that close or replace a descriptor or change its flags, and `syscall`. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "preload/aio/linux_aio.h"
#include "preload/aio/posix_aio.h"
#include "preload/fd/descriptions.h"
#include "preload/fd/inheritance.h"
#include "preload/fd/size_lease.h"
#include "preload/mmap/mapping.h"
#include "preload/mmap/mlockall.h"
#include "preload/preload.h"
#include "preload/process/confinement.h"
#include "preload/process/process.h"
#include "preload/session/lease_requests.h"
#include "preload/signals/signal_mask.h"
#include "preload/signals/signals.h"

#define CHANGING(fd, call)                                                                         \
    ({                                                                                             \
        int changed_fd = fd;                                                                       \
        route_begin_change(changed_fd);                                                            \
        __auto_type result = call;                                                                 \
        route_end_change(changed_fd);                                                              \
        result;                                                                                    \
    })

#define CHANGING_ALL(call)                                                                         \
    ({                                                                                             \
        routes_begin_bulk_change();                                                                \
        __auto_type result = call;                                                                 \
        routes_end_bulk_change();                                                                  \
        result;                                                                                    \
    })

/* The lock keeps the descriptor from changing between the system calls of another thread's read
 * or write. Its record is removed first, since the kernel can reuse the number at once. */
#define CLOSING(fd, call)                                                                          \
    ({                                                                                             \
        struct description_lock lock;                                                              \
        raise_modify_event(fd);                                                                    \
        description_lock(fd, &lock);                                                               \
        description_remove(fd);                                                                    \
        posix_aio_record_close(fd);                                                                \
        __auto_type close_result = CHANGING(fd, call);                                             \
        description_unlock(&lock);                                                                 \
        close_result;                                                                              \
    })

#define DUPLICATING(fd, target, call)                                                              \
    ({                                                                                             \
        struct description_lock lock;                                                              \
        uint64_t state = descriptions_get_inheritance_state();                                     \
        raise_modify_event(target);                                                                \
        description_lock(target, &lock);                                                           \
        int new_fd = description_record_duplicate((int)CHANGING(target, call), fd, state);         \
        description_unlock(&lock);                                                                 \
        new_fd;                                                                                    \
    })

#ifndef CLOSE_RANGE_UNSHARE
#define CLOSE_RANGE_UNSHARE (1U << 1)
#endif
#ifndef CLOSE_RANGE_CLOEXEC
#define CLOSE_RANGE_CLOEXEC (1U << 2)
#endif

INTERCEPTED int close(int fd)
{
    pthread_testcancel();
    return CLOSING(fd, NEXT(close)(fd));
}

INTERCEPTED int dup2(int fd, int target)
{
    return DUPLICATING(fd, target, NEXT(dup2)(fd, target));
}

INTERCEPTED int dup3(int fd, int target, int flags)
{
    return DUPLICATING(fd, target, NEXT(dup3)(fd, target, flags));
}

/* Routes belong to the process, so they cannot describe threads that have separate descriptor
 * tables. */
static void prepare_unshare(bool splits_table)
{
    if (splits_table) {
        descriptions_disable();
        process_disable_fast_path();
    }
}

static void prepare_close_range(unsigned first, unsigned last, unsigned flags)
{
    prepare_unshare(flags & CLOSE_RANGE_UNSHARE);
    if (!(flags & CLOSE_RANGE_CLOEXEC))
        descriptions_remove_range(first, last);
}

INTERCEPTED int unshare(int flags)
{
    prepare_unshare(flags & CLONE_FILES);
    return CONFINING(classify_namespace_flags(flags), NEXT(unshare)(flags));
}

#if __GLIBC_PREREQ(2, 34)
INTERCEPTED int close_range(unsigned first, unsigned last, int flags)
{
    prepare_close_range(first, last, (unsigned)flags);
    return CHANGING_ALL(NEXT(close_range)(first, last, flags));
}

INTERCEPTED void closefrom(int first)
{
    prepare_close_range((unsigned)MAX(first, 0), UINT_MAX, 0);
    CHANGING_ALL((NEXT(closefrom)(first), 0));
}
#endif

/* Returns the descriptor of `stream`, whose final flush the library does not see. */
static int prepare_stream_close(FILE *stream)
{
    int saved_errno = errno, fd = fileno(stream);
    errno = saved_errno;
    raise_modify_event(fd);
    descriptions_remove_range((unsigned)fd, (unsigned)fd);
    return fd;
}

INTERCEPTED int fclose(FILE *stream)
{
    return CHANGING(prepare_stream_close(stream), NEXT(fclose)(stream));
}

INTERCEPTED FILE *freopen(const char *path, const char *mode, FILE *stream)
{
    return CHANGING(prepare_stream_close(stream), NEXT(freopen)(path, mode, stream));
}

INTERCEPTED FILE *freopen64(const char *path, const char *mode, FILE *stream)
{
    return CHANGING(prepare_stream_close(stream), NEXT(freopen64)(path, mode, stream));
}

INTERCEPTED int closedir(DIR *directory)
{
    DIR *volatile nullable_directory = directory; /* glibc accepts NULL despite its declaration */
    if (nullable_directory)
        description_remove(dirfd(directory));
    return NEXT(closedir)(directory);
}

/* The routes of a private description cache O_APPEND, for every duplicate of `fd`. */
static int set_status_flags(int fd, long flags)
{
    struct description_lock lock;
    bool changes_append = description_is_private(fd) && probe_pmfs_fd(fd) &&
                          (NEXT(fcntl)(fd, F_GETFL) ^ flags) & O_APPEND;
    if (!changes_append)
        return NEXT(fcntl)(fd, F_SETFL, flags);
    lock_kernel_size(fd, &lock);
    int result = CHANGING(fd, NEXT(fcntl)(fd, F_SETFL, flags));
    send_lease_action(fd, LEASE_END);
    description_unlock(&lock);
    return result;
}

static int control_descriptor(int fd, int command, long argument)
{
    if (command == F_SETFL)
        return set_status_flags(fd, argument);
    if (command == F_DUPFD || command == F_DUPFD_CLOEXEC) {
        uint64_t state = descriptions_get_inheritance_state();
        return description_record_duplicate(route_invalidate(NEXT(fcntl)(fd, command, argument)),
                                            fd, state);
    }
    if (command == F_SETFD && !(argument & FD_CLOEXEC))
        description_share(fd); /* another thread may already be inside posix_spawn */
    prepare_record_lock(fd, command, argument);
    return NEXT(fcntl)(fd, command, argument);
}

INTERCEPTED int fcntl(int fd, int command, ...)
{
    va_list arguments;
    va_start(arguments, command);
    long argument = va_arg(arguments, long);
    va_end(arguments);
    return control_descriptor(fd, command, argument);
}
EXPORT_ALIAS(fcntl64, fcntl);

/* Applies the wrappers' rules to raw system calls. libuv, for example, closes descriptors with
 * `syscall`. */
INTERCEPTED long syscall(long number, ...)
{
    long args[6];
    READ_VARIADIC_ARGUMENTS(number, args);
    long (*next)(long, ...) = NEXT(syscall);
#define FORWARD_SYSCALL next(number, args[0], args[1], args[2], args[3], args[4], args[5])
    switch (number) {
    case SYS_io_setup:
    case SYS_io_destroy:
    case SYS_io_submit:
    case SYS_io_getevents:
    case SYS_io_pgetevents:
        return execute_aio_syscall(number, args);
    case SYS_close:
        return CLOSING((int)args[0], FORWARD_SYSCALL);
#ifdef SYS_dup2
    case SYS_dup2:
#endif
    case SYS_dup3:
        return DUPLICATING((int)args[0], (int)args[1], FORWARD_SYSCALL);
    case SYS_fcntl:
        return control_descriptor((int)args[0], (int)args[1], args[2]);
    case SYS_dup:
        return dup((int)args[0]);
#ifdef SYS_open
    case SYS_open:
#endif
#ifdef SYS_openat2
    case SYS_openat2:
#endif
    case SYS_openat:
    case SYS_memfd_create:
    case SYS_pidfd_getfd:
        return description_remove(route_invalidate((int)FORWARD_SYSCALL));
    case SYS_unshare:
        return unshare((int)args[0]);
#ifdef SYS_close_range
    case SYS_close_range:
        prepare_close_range((unsigned)args[0], (unsigned)args[1], (unsigned)args[2]);
        return CHANGING_ALL(FORWARD_SYSCALL);
#endif
    case SYS_rt_sigaction:
        return signals_set_kernel_action(args);
    case SYS_rt_sigprocmask:
        signal_mask_invalidate();
        return FORWARD_SYSCALL;
    case SYS_mlockall:
        return lock_program_memory((int)args[0]);
    default: {
        long result;
        struct description_lock lock;
        enum confinement confinement = classify_syscall(number, args);
        confinement_begin(confinement);
        prepare_syscall(number, args, &lock);
        if (!try_memory_syscall(number, args, &result) &&
            !try_inheriting_syscall(number, args, &result))
            result = FORWARD_SYSCALL;
        description_unlock(&lock);
        confinement_end(confinement, result == -1);
        return result;
    }
    }
}
