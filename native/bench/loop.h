/* The timed inner loops of `pmfs bench`. Each call runs one thread's work. */
#pragma once

#include "bench/bare_lock.h"
#include "engine/api.h"

enum loop_kind {
    LOOP_ENGINE,     /* file_read and file_write on `handle` */
    LOOP_DESCRIPTOR, /* pread and pwrite on the descriptor `handle` */
    LOOP_LIMIT,      /* a copy, an entry and two fences on scratch media, and nothing else */
    LOOP_LOCK,       /* a range of `lock` acquired and released */
};

struct loop {
    uint32_t kind;
    struct engine *engine;
    struct media *media;
    struct bare_lock *lock;
    uint64_t handle;

    /* The blocks that this thread uses, sequentially or at random. LOOP_LIMIT stores its entries in
     * as many blocks again, after these. */
    uint64_t first_block;
    uint64_t block_count;
    uint64_t block_bytes;
    bool is_random;
    uint32_t writes_in_four;

    /* The loop starts at this CLOCK_MONOTONIC time, and ends when either bound is reached. */
    int64_t start_ns;
    int64_t duration_ns;
    uint64_t max_operations;
    uint32_t *latencies_ns; /* NULL, or an array of `max_operations` */

    uint64_t operations;
    int64_t elapsed_ns;
};

int loop_run(struct loop *loop);
