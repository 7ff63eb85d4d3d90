/* Readahead for pools on disks. It follows the file, whose pages may lie anywhere in the pool. */
#pragma once

#include "file/file.h"

/* Starts fetching the pages of a read, and those of the reads that may follow it. Needs the inode
 * lock, but no range lock: a stale mapping costs only a needless fetch. */
void read_ahead(struct engine *engine, struct file *file, uint64_t offset, uint64_t size);
