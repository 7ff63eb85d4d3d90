/* Bounce buffers, for a read or write through the kernel that must reach the daemon as one request.
 *
 * FUSE ends a request after 1 MiB of the caller's pages, however little of each page is used. Data
 * that spans more pages is therefore copied through a page-aligned buffer. */
#pragma once

#include "preload/io/buffer.h"
#include "preload/io/call.h"
#include "preload/process/process.h"

/* Whether the kernel may split `size` bytes at `bytes` into several requests. It assumes the
 * largest page size, so it can return true needlessly. */
static inline bool may_be_split(const void *bytes, size_t size)
{
    return (uintptr_t)bytes % LARGEST_PAGE_BYTES + size > CLIENT_WRITE_BYTES;
}

/* Returns whether a write of `size` bytes by `call` would end beyond the file's current size.
 * Preserves errno. */
bool detect_file_growth(const struct call *call, size_t size);

/* Transfers the part of `call` after `call->done`, and stores the result of the whole call in
 * `result`. Returns false if the caller must pass that part to the kernel unchanged, because it
 * needs no bounce buffer, is invalid, or no buffer is available. */
bool bounce_try_transfer(struct call *call, ssize_t *result);
