/* The arguments and the progress of one intercepted read or write. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>
#include <sys/uio.h>

#include "preload/preload.h"

enum {
    KERNEL_MAX_IO_BYTES = INT_MAX - 4095,
    AT_FILE_OFFSET = -1,
};

/* Every write is durable, so these flags have no effect. */
#define CALL_IGNORED_FLAGS (RWF_DSYNC | RWF_SYNC)

struct call {
    int fd;
    bool is_write;
    const struct iovec *vector; /* NULL for a single buffer */
    int vector_length;
    char *bytes;
    size_t size; /* for a vector, 0 until it has been measured */
    off_t offset;
    int flags;
    bool uses_file_offset;                /* if true, `offset` is AT_FILE_OFFSET */
    bool defers_signals;                  /* the caller has called signals_defer for this call */
    bool is_only_writer;                  /* LEASE_BEGIN_LONG_WRITE has succeeded */
    bool is_asynchronous;                 /* only for the counters */
    struct description_lock *offset_lock; /* held for `uses_file_offset`, or NULL */
    /* The bytes transferred. After a fallback it is nonzero only for a long write, whose remainder
     * goes to the kernel. */
    size_t done;
};

/* Passes `call` to libc, with `vector` in place of its own memory, after `call->done` bytes. */
static inline ssize_t call_forward_vector(const struct call *call, const struct iovec *vector,
                                          int length)
{
    off_t offset = call->uses_file_offset ? AT_FILE_OFFSET : call->offset + (off_t)call->done;
    if (call->flags)
        return (call->is_write ? NEXT(pwritev2) : NEXT(preadv2))(call->fd, vector, length, offset,
                                                                 call->flags);
    if (call->uses_file_offset)
        return (call->is_write ? NEXT(writev) : NEXT(readv))(call->fd, vector, length);
    return (call->is_write ? NEXT(pwritev) : NEXT(preadv))(call->fd, vector, length, offset);
}
