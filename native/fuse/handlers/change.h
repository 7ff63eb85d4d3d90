/* Commits a change to a file's contents, for WRITE, COPY_FILE_RANGE and FALLOCATE. */
#pragma once

#include "fuse/server.h"

struct change {
    struct open_file *file;
    struct direct_change range;
    const void *bytes;  /* the data to write; NULL for fallocate and for a copy that shares pages */
    int fallocate_mode; /* the `mode` of fallocate(2) */
    uint64_t source_handle, source_offset; /* for a copy that shares pages */
    const struct clone_request *clone;     /* if that copy is a registered clone */
    struct description *appender;          /* if `range.is_append` */
    bool requires_size_notification;       /* set by the commit */
    struct short_reply reply;              /* to send if the commit succeeds */
};

/* Commits `change` without regard to the page cache, and returns the engine's result. First has
 * Python copy the file for a snapshot, or reclaim space, if that is needed. A change that
 * `request` has already committed is not repeated. */
int64_t change_commit(struct server *server, const struct request *request, struct change *change);
/* Commits `change` as a direct change of coherence/coherence.h, and replies once the kernel's cache
 * agrees with it. Returns the result of a handler. */
int change_commit_and_reply(struct server *server, const struct request *request,
                            struct change *change);
