/* What the data structures of `pmfs bench tx` need from a transactional memory. */
#pragma once

#include "bench/workload.h"
#include "core/core.h"

/* A node's id is its offset in these units, and 0 means none. A node has up to PAYLOAD_BYTES. */
enum {
    NODE_UNIT = 8
};

/* One thread's use of a store. */
struct access {
    struct store *store;
    uint32_t worker;
    struct tx *tx;
    uint64_t aborts;
};

/* A transaction's body. Returns 0 to commit, or the first error. It may be retried. */
typedef int (*store_body)(struct access *access, void *context);

struct store {
    int (*run)(struct access *access, store_body body, void *context, bool is_read_only);
    int (*read)(struct access *access, uint32_t node, void *bytes, uint32_t size);
    int (*write)(struct access *access, uint32_t node, const void *bytes, uint32_t size);
    /* Both are part of the transaction, so that a crash leaks nothing. */
    int (*allocate)(struct access *access, uint32_t size, uint32_t *node);
    int (*release)(struct access *access, uint32_t node);
    void (*close)(struct store *store);
    /* A root is a node that stores one node id, initially 0. */
    uint32_t first_root, root_stride;
};

#define TRY(call)                                                                                  \
    do {                                                                                           \
        int failure = (call);                                                                      \
        if (failure)                                                                               \
            return failure;                                                                        \
    } while (0)

#define read_node(access, node, object)                                                            \
    (access)->store->read(access, node, object, sizeof(*(object)))
#define write_node(access, node, object)                                                           \
    (access)->store->write(access, node, object, sizeof(*(object)))
#define add_node(access, node, object)                                                             \
    ((access)->store->allocate(access, sizeof(*(object)), node)                                    \
         ?: write_node(access, *(node), object))

static inline uint32_t get_root_node(const struct access *access, uint32_t index)
{
    return access->store->first_root + index * access->store->root_stride;
}

/* What this thread has flushed, in whole cache lines. */
extern _Thread_local uint64_t flushed_bytes;

static inline void count_flush(uint64_t address, uint64_t size)
{
    if (size)
        flushed_bytes +=
            (DIVIDE_UP(address + size, CACHE_LINE) - address / CACHE_LINE) * CACHE_LINE;
}
