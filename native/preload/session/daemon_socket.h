/* One request on a daemon's socket, in the frames of pmfs/base/framing.py. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

enum {
    MAX_PASSED_FDS = 4
};

struct daemon_request {
    const char *address, *name;
    /* If true, a key in `payload` authorizes the request, and the daemon must run as `daemon_uid`.
     * Otherwise this process proves that it can open the pool for writing. */
    bool is_keyed;
    uid_t daemon_uid;
    const void *payload;
    size_t payload_bytes;
    void *reply; /* receives the reply's payload */
    size_t max_reply_bytes;
};

/* Sends `request` and receives its whole reply. If the daemon ends first, it repeats the request to
 * the next daemon. Entries of `fds` that the reply does not fill are -1. Async-signal-safe.
 *
 * Returns the size of the reply's payload or a negative errno: -EACCES if the pool cannot be
 * opened, -ENOTCONN if the daemon cannot be reached or rejects the request, and -EIO if several
 * daemons in a row have ended during it. */
int64_t daemon_exchange(const struct daemon_request *request, int fds[MAX_PASSED_FDS]);
