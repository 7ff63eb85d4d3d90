/* The timed inner loop of the inode cache's benchmark. */
#pragma once

#include "bench/loop.h"

/* Acquires and releases files at random. The blocks of `loop` are their inode numbers. */
int holds_run(struct loop *loop);
/* Replaces the cache's per-set locks by one lock, the baseline of the comparison. */
void holds_use_one_lock(struct engine *engine);
