/* Rebuilding a file from its cell and its log. */
#pragma once

#include "file/file.h"
#include "log/log_page.h"

struct replay {
    struct chain chain;
    uint64_t recent_entries;      /* entries that are newer than the cell */
    uint64_t uncommitted_entries; /* torn, or part of an operation that did not commit */
};

/* Fills the zeroed `file` from `record` and its log. After -EUCLEAN, every valid entry that is
 * reachable has been applied. Whatever the result, the caller releases `replay->chain` and destroys
 * the page index. */
int replay_log(struct engine *engine, struct file *file, const struct inode_record *record,
               struct replay *replay);

/* Blanks the uncommitted entries. The caller fences. */
void replay_erase_uncommitted(struct engine *engine, const struct file *file,
                              const struct replay *replay);
