/* When the program itself changes a file's size, its direct mappings are adjusted in the same
 * call. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* An empty `path` stands for the descriptor `directory` itself. */
struct file_locator {
    int directory;
    const char *path;
};

/* The daemon refuses with ETXTBSY a truncation that would remove pages which are mapped for
 * writing. After that error, this makes the process's own mappings of `file` end at `size`. If it
 * returns true, the caller tries again and then calls resize_update_mappings. Both preserve errno.
 */
bool resize_shrink_mappings(struct file_locator file, off_t size);
void resize_update_mappings(struct file_locator file);
