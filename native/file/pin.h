/* Pinned pages in truncation, fallocate and copies, which cannot free, replace or share them. */
#pragma once

#include "file/edit.h"

/* Reads the pinned `file_page`, and returns true if it was a hole or unwritten and still holds only
 * zeros. */
bool pin_verify_unwritten(struct engine *engine, struct file *file, uint64_t file_page,
                          mapping value);
/* Returns the shared page that the pinned `file_page` is an unchanged copy of, or 0. */
uint32_t pin_find_original(struct engine *engine, struct file *file, uint64_t file_page,
                           mapping value);

/* Marks the pinned pages of a range as holes, so that unpinning frees those that hold only zeros.
 * Needs the exclusive inode lock. */
void edit_mark_pinned_holes(struct edit *edit, uint64_t first_page, uint64_t end_page);
/* Marks the pinned pages of a range as allocated, so that unpinning neither frees nor shares them.
 * Needs the exclusive inode lock. */
void edit_reserve_pinned(struct edit *edit, uint64_t first_page, uint64_t end_page);
