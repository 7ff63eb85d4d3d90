/* Cached pages that a system call is reading into, which an eviction pass must skip.
 *
 * A direct read first faults in and pins its whole buffer, and then fills it. If the buffer is a
 * mapping of a file, one of those faults can find the pool full and start an eviction pass. The
 * kernel evicts a page even if it is pinned, and the data that is then read into it is lost. So the
 * pass skips the *read target*, the pages before that fault. If the fault still finds no space it
 * fails, and the read is short. */
#pragma once

#include "file/api.h"
#include "fuse/open_files.h"

struct server;

/* Reads /proc, and returns whether the thread `tid`, which waits for a request, may be in a system
 * call that reads into a shared mapping of inode `ino`. It can sleep for about 100 ms. */
bool read_target_detect(uint32_t tid, uint32_t ino);
/* Adds the pages that can be pinned before `page` to the read target of `file`. It lasts for
 * TARGET_TIMEOUT_NS, and at least until an eviction pass that starts later has ended. */
void read_target_extend(struct server *server, struct open_file *file, uint64_t page);
/* Returns the file pages of the read target, with a count of 0 if there is none. Requires the open
 * file's lock. */
struct page_run read_target_get(const struct server *server, const struct open_file *file);
