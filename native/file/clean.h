/* Cleaning keeps the size of a file's log and range lock proportional to its data, however often it
 * is overwritten. A log that cannot be cleaned stays valid. */
#pragma once

#include "file/file.h"

/* Whether the log is broken or exceeds its limit. With `is_open` the limit has some slack unless
 * space is scarce, so that a small file is cleaned rarely. */
bool log_needs_cleaning(const struct engine *engine, const struct file *file, bool is_open);
/* Cleans the log of `file`, which has no reference. A file that fits in its cell loses its log. */
void log_clean_closed_file(struct engine *engine, struct file *file);

/* Replaces the log by a compact one, written from the page index. Needs the exclusive inode
 * lock. */
void log_clean_thoroughly(struct engine *engine, struct file *file);
/* Stages a compact log for `frozen`, unless its pages fit in a cell. */
int log_stage_for_copy(struct engine *engine, struct file *frozen);

/* Whether the open `file` needs file_clean. Needs the inode lock. */
bool file_needs_cleaning(const struct engine *engine, const struct file *file);
/* Cleans the log and replaces an outgrown range lock, as necessary. Needs the exclusive inode
 * lock. */
void file_clean_locked(struct engine *engine, struct file *file);
/* Like file_clean_locked, but acquires the inode lock itself. Does nothing while a client is
 * stalled. */
void file_clean(struct engine *engine, struct file *file);
