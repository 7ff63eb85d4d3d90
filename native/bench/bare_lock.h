/* Range locks as `pmfs bench` needs them: alone, in an arena of their own, or swapped in a file. */
#pragma once

#include "engine/api.h"

struct bare_lock;

/* `kind` is an enum range_lock_kind. Segments are pages, and an array covers `file_bytes`. */
int bare_lock_open(uint32_t kind, uint64_t file_bytes, struct bare_lock **opened);
void bare_lock_close(struct bare_lock *bare);
/* Acquires a range and releases it. */
int bare_lock_touch(struct bare_lock *bare, uint64_t offset, uint64_t size, bool exclusive);
/* What the lock has allocated, and the pages of its arena that take up memory. */
uint64_t bare_lock_get_bytes(const struct bare_lock *bare);
uint64_t bare_lock_get_resident_bytes(const struct bare_lock *bare);

/* Gives a held file a new lock of this kind, so that kinds can be compared on the same pages.
 * Nothing else may be using the file. */
int file_swap_lock(struct engine *engine, uint64_t handle, uint32_t kind);
