/* Reports the cache lines that media/flush.c writes back or streams, and its fences. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Both are called on the flushing thread, after the real instructions. */
struct flush_tracer {
    /* Adjacent lines are reported as one range, without the bytes that the caller did not name. */
    void (*on_flush)(uintptr_t address, size_t size);
    void (*on_fence)(void);
};

/* Replaces the selected variant with one that also reports to `tracer`. NULL restores it. */
void flush_set_tracer(const struct flush_tracer *tracer);
