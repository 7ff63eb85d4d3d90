/* Counts what one real read or write of a page does, by having the processor trap.
 *
 * These borrow SIGTRAP and SIGSEGV, so only one may run at a time, and nothing else may be using
 * the engine. They fail with ENOTSUP where there is no trap flag or its traps do not arrive. */
#pragma once

#include "engine/api.h"

struct traced_io {
    struct engine *engine;
    uint64_t handle;
    uint64_t offset;
    bool writes;
};

struct step_counts {
    uint64_t instructions; /* one with a repeat prefix counts once */
    uint64_t atomics;      /* those with a lock prefix, and xchg with memory */
};

/* Single-steps the operation. */
int trace_steps(const struct traced_io *io, struct step_counts *counts);
/* Write-protects the arena during `io`, and stores in `lines` each distinct cache line in which a
 * store begins. Returns their count, or -EOVERFLOW beyond `capacity`. */
int64_t trace_lines(const struct traced_io *io, uint64_t *lines, uint64_t capacity);

/* Whether the x86-64 instruction at `code` is atomic. */
bool instruction_is_atomic(const uint8_t *code);
