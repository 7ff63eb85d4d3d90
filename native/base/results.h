/* Results that one layer of pmfs returns to another, beside negative errno values.
 *
 * They lie below every negative errno, so `result < 0` and `if (error)` treat them as failures.
 * None is an errno, and none may reach an application: the FUSE reply (get_reply_error), the client
 * (clients/client.c) and Python (pmfs/engine/results.py) handle or translate each. */
#pragma once

enum internal_result {
    /* A snapshot needs a copy of the file before it changes. Preserve it, and repeat the call. */
    RESULT_NEEDS_PRESERVING = -4096,
    /* The file records the range as lost. Applications get EIO. */
    RESULT_DATA_LOST = -4097,
    /* A lock was abandoned, since its holder is dead or stopped: see file/stall.h. */
    RESULT_LOCK_ABANDONED = -4098,
    /* A concurrent change, or the retirement of a bad page, voided the attempt. Repeat it. */
    RESULT_RETRY = -4099,
    /* Another write moved the end of the file after an append had read it. */
    RESULT_APPEND_OFFSET_STALE = -4100,
    /* The client's page reserve is too small for the write, or the daemon is using it. */
    RESULT_PAGE_RESERVE_UNAVAILABLE = -4101,
    /* The kernel may cache pages of the file, so a client must write through the kernel. */
    RESULT_PAGE_CACHED = -4102,
    /* The transaction log lies in a bad page, so the transaction must use another log. */
    RESULT_TX_LOG_UNUSABLE = -4103,
    /* A file has changed since a conditional commit's caller read its version. */
    RESULT_VERSION_CHANGED = -4104,

    FIRST_INTERNAL_RESULT = RESULT_NEEDS_PRESERVING,
};
