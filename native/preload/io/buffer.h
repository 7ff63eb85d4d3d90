/* The memory for one atomic transfer. A bounded number of idle buffers stay mapped for reuse. */
#pragma once

#include <limits.h>
#include <sys/uio.h>

#include "clients/client.h"

struct buffer {
    char bytes[CLIENT_WRITE_BYTES]; /* page-aligned */
    struct iovec parts[IOV_MAX];
    bool is_temporary; /* unmapped after its use, since it counts against a resource limit */
};

/* Returns a buffer, or NULL if memory is exhausted. Async-signal-safe. */
struct buffer *buffer_acquire(void);
/* Caches or unmaps `buffer`. Preserves errno. */
void buffer_release(struct buffer *buffer);
void buffers_unmap_idle(void);

struct vector_position {
    const struct iovec *part;
    size_t part_offset;
};

/* Copies `size` bytes from the vector at `position` to `bytes` if `gathers` is true, and in the
 * other direction otherwise. Advances `position`. */
void copy_vector(bool gathers, struct vector_position *position, char *bytes, size_t size);
/* If the next `size` bytes at `position` are in one part, advances it and returns their address.
 * Otherwise returns NULL. `size` must be above 0. */
char *vector_take_contiguous(struct vector_position *position, size_t size);
