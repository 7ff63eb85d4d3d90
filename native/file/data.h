/* Data pages, and their optional checksums. */
#pragma once

#include "file/file.h"

extern const char zero_page[PAGE_BYTES];

/* Copies `size` bytes from offset `start` of the page `source`, or zeros if it has no data. Returns
 * -EBADMSG if its checksum fails, RESULT_DATA_LOST if `file` records it as lost, and -EHWPOISON if
 * the media has lost it. The caller holds its range or the exclusive inode lock. */
int data_read(struct engine *engine, const struct file *file, mapping source, uint32_t start,
              uint32_t size, void *bytes);
/* Verifies the page `source`, which has data, in each replica, and repairs one from the other.
 * Returns 0, -EBADMSG or -EHWPOISON. */
int data_verify(struct engine *engine, mapping source);
/* Fills `count` whole pages that no thread reads yet. The caller fences. Returns -EHWPOISON if one
 * is lost, and -ENOSPC while the host file system is full. */
int data_write(struct engine *engine, uint32_t first_page, uint32_t count, const void *bytes);
/* Overwrites `size` bytes from offset `start` of the pinned `page`. The caller fences. Returns 0 or
 * -EHWPOISON. */
int data_write_pinned(struct engine *engine, uint32_t page, uint32_t start, uint32_t size,
                      const void *bytes);
/* Computes and stores the checksums of `count` pages from their current contents. The caller
 * fences. */
void data_store_checksums(struct engine *engine, uint32_t first_page, uint32_t count);
