/* System calls that bypass this library's wrappers, and any allocator that has hooked libc's. They
 * return a negative errno on failure. */
#pragma once

#include "preload/libc/span.h"
#include "preload/preload.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifndef MREMAP_DONTUNMAP
#define MREMAP_DONTUNMAP 4
#endif
#ifdef MAP_32BIT
#define LOW_ADDRESS_FLAG MAP_32BIT
#else
#define LOW_ADDRESS_FLAG 0
#endif

/* Returns NEXT(syscall). Each use of NEXT costs a symbol lookup when a process starts, and this one
 * would have dozens. */
__typeof__(&syscall) get_next_syscall(void);

#define raw_syscall(...)                                                                           \
    ({                                                                                             \
        long kernel_result = get_next_syscall()(__VA_ARGS__);                                      \
        kernel_result < 0 ? -errno : kernel_result;                                                \
    })

static inline long raw_mmap(uintptr_t address, uint64_t size, int protection, int flags, int fd,
                            uint64_t offset)
{
    return raw_syscall(SYS_mmap, address, size, (long)protection, (long)flags, (long)fd, offset);
}

/* Does nothing if `span` is empty. */
static inline long raw_munmap(struct span span)
{
    return span_is_empty(span) ? 0 : raw_syscall(SYS_munmap, span.start, span_get_size(span));
}
