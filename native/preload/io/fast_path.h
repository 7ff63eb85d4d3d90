/* The fast path: executes a read or write in the process, if the result equals the kernel's. */
#pragma once

#include <stdbool.h>

#include "clients/fallback.h"
#include "preload/io/call.h"

/* Executes `call` in the process, and sets `call->done`. Returns FALLBACK_NONE, or the reason why
 * the kernel must execute it. A vector whose first measurement exceeds CLIENT_WRITE_BYTES gives
 * FALLBACK_LONG_WRITE, and is written by a second attempt. Preserves errno. */
enum fallback fast_path_try(struct call *call);
/* Returns FALLBACK_NONE if `fd` has a lease for reading, or for writing if `is_for_write` is true,
 * or if its mount is between two daemons. Otherwise returns the reason why every such call goes to
 * the kernel. Unless signals are deferred, it uses only the cached route. */
enum fallback fast_path_check_lease(int fd, bool is_for_write);
/* Looks up the route of `fd` if none is cached. Returns whether it permits in-process reads. */
bool fast_path_probe_read(int fd);
/* Attaches the mount of `call`, and returns whether it grants LEASE_BEGIN_LONG_WRITE. Preserves
 * errno. */
bool fast_path_begin_long_write(const struct call *call);
