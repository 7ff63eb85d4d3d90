/* The host file system of a pool's file: it can run out of space, and the file can be removed
 * or overwritten.
 *
 * A copy-on-write host allocates a block when a store dirties a page, and reports ENOSPC or EDQUOT
 * as SIGBUS. Most stores of a change cannot be undone, so the change must run to its end:
 *
 * 1. The process that opens the pool keeps a reserve of host space, in an unnamed file.
 * 2. A refused store sets `host_is_full`, releases a part of the reserve and is retried. A client
 *    has no reserve, so it sets `stalled_ticks` and the daemon releases its own.
 * 3. While `host_is_full` is set, new changes fail with ENOSPC before their first store.
 * 4. A change that can refill the reserve clears `host_is_full`.
 *
 * If the reserve does not suffice, the store waits for space or fails the media.
 *
 * Each `offset` is a multiple of the system's page size. */
#pragma once

#include "media/media.h"

/* Retries the write fault at `offset` of `replica` until the host accepts it, and then returns 0.
 * Returns a negative errno if the host has failed, or is full and `waits_for_space` is false.
 * Async-signal-safe. */
int host_retry_store(struct media *media, uint32_t replica, uint64_t offset);

/* Returns 0 if `size` bytes at `offset` of `replica` can be loaded, -EFAULT if the host cannot
 * supply them, and -EHWPOISON if they are poisoned. Before Linux 5.14 it returns -EINVAL. */
int host_probe_pages(const struct media *media, uint32_t replica, uint64_t offset, uint64_t size);

/* Whether the system page at `offset` of `replica` lies in a hole of its file. */
bool host_probe_hole(const struct media *media, uint32_t replica, uint64_t offset);

/* Allocates the reserve of each replica in use, and clears `host_is_full` if that succeeds. Returns
 * 0 or -ENOSPC. */
int host_refill_reserves(struct media *media);

/* Releases the reserves if a store is stalled. The daemon calls it periodically. */
void host_serve_stalled_clients(struct media *media);

/* Records the superblock of each replica, which must then stay as it is until the next call with
 * `is_enabled` false. */
void host_watch_superblocks(struct media *media, bool is_enabled);

/* Detaches each replica whose file has been overwritten with another pool or with a backup. Sets
 * `is_removed` for each replica whose file has lost its last link. If the other replica remains, it
 * is marked as written alone. If none remains, the media's `is_removed` is set. */
void host_check_removal(struct media *media);

/* Calls host_check_removal and media_install_handler at most once for each tick of the coarse
 * clock, and otherwise makes no system call. It spares a library a thread of its own. */
void host_poll(struct media *media);
