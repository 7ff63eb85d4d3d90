/* Access times, which FUSE leaves to the daemon. The workers detect an access, and Python stores
 * its time. */
#pragma once

#include "fuse/server.h"

/* Call these two before the reply to a read. `open_flags` are those of open(2). */
void atime_record_read(struct server *server, const struct open_file *file, uint32_t open_flags);
void atime_record_access(struct server *server, uint32_t ino, uint32_t open_flags);
/* Clears the file's cached access time, since a commit cannot do so while the file is closed. */
void atime_record_open(struct server *server, const struct open_file *file);
/* Returns whether an update of the atime is due, so that the next read of `file` must reach the
 * daemon and not be served from the page cache. */
bool atime_needs_uncached_read(const struct server *server, const struct open_file *file);
