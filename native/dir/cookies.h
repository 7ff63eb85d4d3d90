/* Makes a name's cookie the same in every daemon of a mount.
 *
 * Loading a log numbers the names in the order of its records, so an append needs nothing saved. A
 * new log would number them differently, and so its cookies go to the restart state before its
 * commit. The next daemon uses the block that matches the committed log. */
#pragma once

#include "dir/names.h"

/* A BLOCK_COOKIES. */
struct saved_cookies {
    uint32_t ino, generation;
    struct log_root root; /* the new log, before any append */
    uint64_t assigned_cookie_count;
    uint64_t count;
    uint64_t cookies[]; /* one for each record of `root` */
};

/* Returns whether `saved` is for the log of the directory `record`. */
static inline bool cookies_match(const struct saved_cookies *saved,
                                 const struct inode_record *record)
{
    return saved->generation == record->generation && saved->root.id == record->log.id &&
           saved->root.head_page == record->log.head_page &&
           saved->root.position <= record->log.position;
}
