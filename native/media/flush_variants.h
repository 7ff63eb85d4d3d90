/* The inside of flush.c, for the crash explorer and the tests.
 *
 * A variant is one of the two loops below around the instructions for one line. The explorer builds
 * a variant of its own from the same loops, so it observes each line that they reach. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define ALWAYS_INLINE static inline __attribute__((always_inline))

enum {
    STREAM_LINE_BYTES = 64,
};

typedef void write_back_function(const void *address, size_t size);
/* Copies with non-temporal stores. `target` and `size` are multiples of STREAM_LINE_BYTES. */
typedef void stream_function(char *target, const char *source, size_t size);

struct flush_functions {
    write_back_function *write_back;
    stream_function *stream;
    void (*fence)(void);
};

/* What the functions of flush.h call. Until flush_select has run, the members call it first. */
extern struct flush_functions flush_selected;

/* Sets flush_selected to the first supported variant of each list. */
void flush_select(void);

struct flush_variant {
    const char *name;
    bool (*is_supported)(void);
    union {
        write_back_function *write_back;
        stream_function *stream;
    };
};

/* Fastest first. Every CPU supports the last variant, which is followed by a NULL name. */
extern const struct flush_variant write_back_variants[], stream_variants[];

/* Returns the number of bytes that one write-back instruction covers. */
ALWAYS_INLINE uintptr_t flush_get_line_bytes(void)
{
#if defined(__aarch64__)
    extern uintptr_t flush_line_bytes;
    return __atomic_load_n(&flush_line_bytes, __ATOMIC_RELAXED);
#else
    return 64;
#endif
}

ALWAYS_INLINE void write_back_each_line(const void *address, size_t size,
                                        void (*write_back_line)(uintptr_t line))
{
    uintptr_t line_bytes = flush_get_line_bytes(), end = (uintptr_t)address + size;
    for (uintptr_t line = (uintptr_t)address & -line_bytes; size && line < end; line += line_bytes)
        write_back_line(line);
}

ALWAYS_INLINE void stream_each_line(char *target, const char *source, size_t size,
                                    void (*stream_line)(char *target, const char *source))
{
#pragma GCC unroll 4
    for (size_t offset = 0; offset < size; offset += STREAM_LINE_BYTES)
        stream_line(target + offset, source + offset);
}
