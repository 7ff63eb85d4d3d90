/* Detects the stores of direct mappings, which reach the pool without any call of the engine.
 *
 * A page is tracked while a writable mapping covers it. The file keeps a 64-bit fingerprint of each
 * tracked page, and a page that differs from its fingerprint advances the file's mtime and version.
 */
#pragma once

#include "file/file.h"

/* Compares every tracked page with its fingerprint. The caller has a reference to `file`, and does
 * not hold its inode lock. */
void stores_detect(struct engine *engine, struct file *file);
/* Like stores_detect, for a range of file pages. Needs the inode lock, in either mode. */
void stores_detect_in_range(struct engine *engine, struct file *file, uint64_t first_page,
                            uint64_t end_page);
/* Brings the mtime up to date for a stat. Where a comparison would exceed the file's scan budget,
 * it assumes a store instead. The caller has a reference to `file`, and does not hold its inode
 * lock. */
void stores_update_mtime(struct engine *engine, struct file *file);
/* Whether a truncation to `size_bytes` would leave a tracked page past the end of `file`. Needs the
 * exclusive inode lock. */
bool stores_forbid_truncation(struct engine *engine, struct file *file, uint64_t size_bytes);
