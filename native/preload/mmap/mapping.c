#include "preload/mmap/mapping.h"

#include "core/core.h"
#include "preload/fd/size_lease.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/mmap/direct.h"
#include "preload/mmap/faults.h"
#include "preload/session/lease_requests.h"
#include "preload/signals/signals.h"

#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

/* IORING_OFF_SQES. A mapping at this offset reveals an io_uring that was set up without libc. */
#define RING_ENTRIES_OFFSET 0x10000000
/* The kernel must execute the call; neither an address nor an errno. */
#define NOT_HANDLED (-100000L)
#define PROPAGATED_FLAGS (MAP_POPULATE | MAP_LOCKED | MAP_NONBLOCK)
#define KNOWN_FLAGS                                                                                \
    (PROPAGATED_FLAGS | MAP_TYPE | MAP_SYNC | MAP_FIXED | MAP_FIXED_NOREPLACE | MAP_NORESERVE |    \
     MAP_DENYWRITE | MAP_EXECUTABLE | MAP_STACK | LOW_ADDRESS_FLAG)

struct mmap_call {
    uintptr_t address;
    uint64_t size;
    int protection, flags, fd;
    uint64_t offset;
};

static bool is_all_direct;
/* This process has mapped a pmfs file through the kernel. */
static _Atomic bool has_kernel_mappings;

void mapping_start(void)
{
    is_all_direct = secure_getenv("PMFS_RUN_DIRECT_MMAP");
    areas_start();
}

bool mapping_is_always_direct(void)
{
    return is_all_direct;
}

/* Returns the pages that `size` bytes at `address` cover, or an empty span if the kernel will
 * reject those arguments. */
static struct span get_page_span(long address, long size)
{
    bool is_valid = !(address % getpagesize()) && (uint64_t)size < ADDRESS_LIMIT &&
                    (uint64_t)address < ADDRESS_LIMIT;
    return span_from_buffer((void *)address, is_valid ? round_up_to_pages((uint64_t)size) : 0);
}

static bool has_areas(struct span span)
{
    if (span_is_empty(span) || !areas_may_overlap(span))
        return false;
    struct areas_guard guard;
    areas_lock(&guard, false);
    bool has_overlap = areas_find(span);
    areas_unlock(&guard);
    return has_overlap;
}

#define WITH_AREAS_LOCKED(is_exclusive, call)                                                      \
    ({                                                                                             \
        struct areas_guard guard;                                                                  \
        areas_lock(&guard, is_exclusive);                                                          \
        long locked_result = call;                                                                 \
        areas_unlock(&guard);                                                                      \
        locked_result;                                                                             \
    })

static enum kernel_mappers find_kernel_mappers(int fd, const struct file_info *info)
{
    if (info->is_mapped_directly || (!info->may_be_mapped_by_kernel && description_is_private(fd)))
        return NO_PROCESS;
    return info->may_be_mapped_by_kernel || has_kernel_mappings ? ANY_PROCESS : OTHER_PROCESSES;
}

static long map_directly(const struct mmap_call *call, const struct file_info *info)
{
    long mode = raw_syscall(SYS_fcntl, (long)call->fd, (long)F_GETFL) & O_ACCMODE;
    if (call->protection & PROT_WRITE && mode != O_RDWR)
        return -EACCES;
    struct statx status;
    if (statx(call->fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &status) != 0)
        return -errno;
    long anchor = map_library_memory(1, PROT_NONE, call->fd);
    if (anchor < 0)
        return anchor;
    struct area area = {
        .end = round_up_to_pages(call->size),
        .offset = call->offset,
        .protection = call->protection,
        .is_granted_writes = call->protection & PROT_WRITE,
        .source = {.anchor = (void *)anchor,
                   .device = makedev(status.stx_dev_major, status.stx_dev_minor),
                   .ino = info->ino,
                   .flags = call->flags & PROPAGATED_FLAGS,
                   .may_write = mode == O_RDWR},
    };
    memcpy(area.source.daemon_address, info->daemon_address, DAEMON_ADDRESS_BYTES);
    enum kernel_mappers mappers = find_kernel_mappers(call->fd, info);
    long result = WITH_AREAS_LOCKED(true, direct_mmap(&area, call->address, call->flags, mappers));
    if (result < 0)
        raw_syscall(SYS_munmap, anchor, 1L);
    return result;
}

/* Serves MAP_PRIVATE with an anonymous copy of a directly mapped file. The kernel must cache no
 * page of such a file, and a private mapping need not see later changes. */
static long map_copy(const struct mmap_call *call)
{
    long mode = raw_syscall(SYS_fcntl, (long)call->fd, (long)F_GETFL) & O_ACCMODE;
    if (mode == O_WRONLY)
        return -EACCES;
    char *copy = mmap((void *)call->address, call->size, PROT_READ | PROT_WRITE,
                      call->flags | MAP_ANONYMOUS, -1, 0);
    if (copy == MAP_FAILED)
        return -errno;
    long read_bytes = 1;
    for (uint64_t done = 0, size = round_up_to_pages(call->size); done < size && read_bytes > 0;
         done += read_bytes)
        read_bytes =
            raw_syscall(SYS_pread64, (long)call->fd, copy + done, size - done, call->offset + done);
    long error = read_bytes < 0
                     ? read_bytes
                     : raw_syscall(SYS_mprotect, copy, call->size, (long)call->protection);
    if (error)
        munmap(copy, call->size);
    return error ?: (long)copy;
}

static bool has_supported_arguments(const struct mmap_call *call)
{
    bool is_at_address = call->flags & (MAP_FIXED | MAP_FIXED_NOREPLACE);
    struct span span = get_page_span(is_at_address ? (long)call->address : 0, (long)call->size);
    return !span_is_empty(span) && call->offset < ADDRESS_LIMIT &&
           !(call->offset % getpagesize()) && !(call->flags & (MAP_HUGETLB | MAP_GROWSDOWN)) &&
           ((call->flags & MAP_TYPE) != MAP_SHARED_VALIDATE || !(call->flags & ~KNOWN_FLAGS));
}

static long map_pmfs_file(const struct mmap_call *call)
{
    struct file_info info;
    int type = call->flags & MAP_TYPE;
    bool is_shared = type == MAP_SHARED || type == MAP_SHARED_VALIDATE;
    bool is_synchronous = is_shared && call->flags & MAP_SYNC;
    if (!has_supported_arguments(call) || !request_file_info(call->fd, &info))
        return NOT_HANDLED;
    if (is_synchronous && info.is_on_disk)
        return -EOPNOTSUPP;
    if (type == MAP_PRIVATE && info.is_mapped_directly)
        return map_copy(call);
    if (!is_shared || !(is_synchronous || is_all_direct || info.is_mapped_directly))
        return NOT_HANDLED;
    long result = map_directly(call, &info);
    bool allows_fallback = result == -EBUSY || result == -EOPNOTSUPP ||
                           (result == -ENOSPC && !(call->protection & PROT_WRITE));
    return allows_fallback && !is_synchronous && !info.is_mapped_directly ? NOT_HANDLED : result;
}

static long handle_mmap(const struct mmap_call *call)
{
    if (!(call->flags & MAP_ANONYMOUS) && call->fd >= 0) {
        if (probe_pmfs_fd(call->fd)) {
            long result = map_pmfs_file(call);
            if (result != NOT_HANDLED)
                return result;
            has_kernel_mappings = true;
            description_share(call->fd);
        } else if (call->offset == RING_ENTRIES_OFFSET) {
            record_io_uring_use();
        }
    }
    struct span span = get_page_span((long)call->address, (long)call->size);
    if ((call->flags & (MAP_FIXED | MAP_FIXED_NOREPLACE)) != MAP_FIXED || !has_areas(span))
        return NOT_HANDLED;
    return WITH_AREAS_LOCKED(
        true, direct_mmap_over(span, call->protection, call->flags, call->fd, call->offset));
}

static long handle_mremap(const long args[6])
{
    struct span old = get_page_span(args[0], args[1]),
                target = get_page_span(args[3] & MREMAP_FIXED ? args[4] : 0, args[2]);
    if (args[0] % getpagesize() || (uint64_t)args[1] >= ADDRESS_LIMIT)
        return NOT_HANDLED;
    if (has_areas((struct span){old.start, MAX(old.end, old.start + 1)}))
        return WITH_AREAS_LOCKED(
            true, direct_mremap(old, target.end - target.start, (int)args[3], target.start));
    /* Other memory is about to replace an area, whose addresses stay reserved until then. */
    if (args[3] & MREMAP_FIXED && args[3] & MREMAP_MAYMOVE && has_areas(target))
        WITH_AREAS_LOCKED(true, direct_mmap_over(target, PROT_NONE,
                                                 MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    return NOT_HANDLED;
}

/* Flushes `span` with the areas locked. Flushes nothing and sets `needs_exclusive_lock` if that
 * requires the exclusive lock and `is_exclusive` is false. If the kernel can flush all of `span`,
 * returns NOT_HANDLED, so that a slow disk is synced without the lock. */
static long msync_locked(struct span span, int flags, bool is_exclusive, bool *needs_exclusive_lock)
{
    long error = direct_check_pools(span);
    if (error)
        return error;
    enum msync_method method = direct_get_msync_method(span);
    *needs_exclusive_lock = method == MSYNC_BY_EXCLUSIVE_FLUSHING && !is_exclusive;
    return method == MSYNC_BY_KERNEL || *needs_exclusive_lock ? NOT_HANDLED
                                                              : direct_msync(span, flags);
}

static long handle_msync(struct span span, int flags)
{
    if ((flags & ~MS_INVALIDATE) != MS_SYNC || !areas_may_overlap(span))
        return NOT_HANDLED;
    bool needs_exclusive_lock = false;
    long result = WITH_AREAS_LOCKED(false, msync_locked(span, flags, false, &needs_exclusive_lock));
    return needs_exclusive_lock
               ? WITH_AREAS_LOCKED(true, msync_locked(span, flags, true, &needs_exclusive_lock))
               : result;
}

static long handle_setting(long number, const long args[6], enum area_setting setting, bool is_set)
{
    long offset = number == SYS_madvise ? 0 : args[0] % getpagesize(); /* mlock rounds down */
    struct span span = get_page_span(args[0] - offset, args[1] + offset);
    return has_areas(span) ? WITH_AREAS_LOCKED(true, direct_change_setting(span, number, args[2],
                                                                           setting, is_set))
                           : NOT_HANDLED;
}

static long handle_madvise(const long args[6])
{
    int advice = (int)args[2];
    if (advice == MADV_DONTFORK || advice == MADV_DOFORK)
        return handle_setting(SYS_madvise, args, AREA_DONT_FORK, advice == MADV_DONTFORK);
    if (advice == MADV_DONTDUMP || advice == MADV_DODUMP)
        return handle_setting(SYS_madvise, args, AREA_DONT_DUMP, advice == MADV_DONTDUMP);
    if (advice != MADV_REMOVE || !has_areas(get_page_span(args[0], args[1])))
        return NOT_HANDLED;
    faults_prepare_buffer(get_page_span(args[0], args[1]));
    return WITH_AREAS_LOCKED(false, direct_remove_contents(get_page_span(args[0], args[1])));
}

static long handle_syscall(long number, const long args[6])
{
    struct span span;
    switch (number) {
    case SYS_mmap:
        return handle_mmap(&(struct mmap_call){args[0], args[1], (int)args[2], (int)args[3],
                                               (int)args[4], args[5]});
    case SYS_mremap:
        return handle_mremap(args);
    case SYS_munmap:
        return has_areas(span = get_page_span(args[0], args[1]))
                   ? WITH_AREAS_LOCKED(true, direct_munmap(span))
                   : NOT_HANDLED;
    case SYS_mprotect:
        return has_areas(span = get_page_span(args[0], args[1]))
                   ? WITH_AREAS_LOCKED(true, direct_mprotect(span, (int)args[2]))
                   : NOT_HANDLED;
    case SYS_msync:
        return handle_msync(get_page_span(args[0], args[1]), (int)args[2]);
    case SYS_madvise:
        return handle_madvise(args);
    case SYS_mlock:
    case SYS_munlock:
        return handle_setting(number, args, AREA_LOCKED, number == SYS_mlock);
    case SYS_remap_file_pages: /* it would expose other pages of the pool */
        return has_areas(get_page_span(args[0] & -(long)getpagesize(), args[1])) ? -EINVAL
                                                                                 : NOT_HANDLED;
    default:
        return NOT_HANDLED;
    }
}

bool try_memory_syscall(long number, const long arguments[6], long *result)
{
    int saved_errno = errno;
    long handler_result = signals_are_deferred() ? NOT_HANDLED : handle_syscall(number, arguments);
    errno =
        handler_result < 0 && handler_result != NOT_HANDLED ? (int)-handler_result : saved_errno;
    *result = MAX(handler_result, -1);
    return handler_result != NOT_HANDLED;
}

#define HANDLE_OR_FORWARD(next, number, ...)                                                       \
    ({                                                                                             \
        long result;                                                                               \
        try_memory_syscall(number, (long[6]){__VA_ARGS__}, &result) ? result : (long)next;         \
    })

INTERCEPTED void *mmap(void *address, size_t size, int protection, int flags, int fd, off_t offset)
{
    return (void *)HANDLE_OR_FORWARD(NEXT(mmap)(address, size, protection, flags, fd, offset),
                                     SYS_mmap, (long)address, size, protection, flags, fd, offset);
}
EXPORT_ALIAS(mmap64, mmap);

INTERCEPTED int munmap(void *address, size_t size)
{
    return (int)HANDLE_OR_FORWARD(NEXT(munmap)(address, size), SYS_munmap, (long)address, size);
}

INTERCEPTED int mprotect(void *address, size_t size, int protection)
{
    return (int)HANDLE_OR_FORWARD(NEXT(mprotect)(address, size, protection), SYS_mprotect,
                                  (long)address, size, protection);
}

INTERCEPTED void *mremap(void *address, size_t old_size, size_t size, int flags, ...)
{
    va_list arguments;
    va_start(arguments, flags);
    void *target = flags & (MREMAP_FIXED | MREMAP_DONTUNMAP) ? va_arg(arguments, void *) : NULL;
    va_end(arguments);
    return (void *)HANDLE_OR_FORWARD(NEXT(mremap)(address, old_size, size, flags, target),
                                     SYS_mremap, (long)address, old_size, size, flags,
                                     (long)target);
}

INTERCEPTED int remap_file_pages(void *address, size_t size, int protection, size_t page, int flags)
{
    return (int)HANDLE_OR_FORWARD(NEXT(remap_file_pages)(address, size, protection, page, flags),
                                  SYS_remap_file_pages, (long)address, size);
}

INTERCEPTED int madvise(void *address, size_t size, int advice)
{
    return (int)HANDLE_OR_FORWARD(NEXT(madvise)(address, size, advice), SYS_madvise, (long)address,
                                  size, advice);
}

INTERCEPTED int mlock(const void *address, size_t size)
{
    return (int)HANDLE_OR_FORWARD(NEXT(mlock)(address, size), SYS_mlock, (long)address, size);
}

INTERCEPTED int munlock(const void *address, size_t size)
{
    return (int)HANDLE_OR_FORWARD(NEXT(munlock)(address, size), SYS_munlock, (long)address, size);
}

INTERCEPTED int msync(void *address, size_t size, int flags)
{
    return (int)HANDLE_OR_FORWARD(NEXT(msync)(address, size, flags), SYS_msync, (long)address, size,
                                  flags);
}
