/* Interprets the results of the engine that the kernel must not get unchanged. The callbacks of
 * `struct workers_policy` and the replies of pyfuse3 pass them on. */
#pragma once

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "base/results.h"
#include "debug/assertions.h"

/* The call did nothing because a client is stalled in the file. Its request is retried later. */
#define RESULT_CLIENT_STALLED (-EBUSY)
/* file_clone cannot share the pages of the range, so the caller copies it. */
#define RESULT_CANNOT_SHARE (-EOPNOTSUPP)

/* Returns "metadata" or "data" if `result` reports damage that fsck can find, and else NULL. */
static inline const char *get_damage_kind(int64_t result)
{
    return result == -EUCLEAN ? "metadata" : result == -EBADMSG ? "data" : NULL;
}

/* Returns the negative errno that the kernel gets for `result`, or 0 for 0. */
static inline int get_reply_error(int64_t result)
{
    /* The handlers resolve every other internal result. */
    ASSERT(result > FIRST_INTERNAL_RESULT || result == RESULT_DATA_LOST);
    bool is_io_error =
        get_damage_kind(result) || result <= FIRST_INTERNAL_RESULT || result == -EHWPOISON;
    return is_io_error ? -EIO : (int)result;
}
