/* A store whose nodes are cells: first the roots, then a heap for each worker, then the rest. */
#include "bench/store.h"
#include "inode/tx.h"

#include <stdlib.h>

enum {
    CELL_UNITS = sizeof(struct cell) / NODE_UNIT
};

struct cell_store {
    struct store store;
    struct engine *engine;
    uint32_t workers;
    uint32_t first_heap;
    uint32_t worker_cells; /* the number of cells for each worker */
};

struct heap {
    uint32_t first_free; /* each free node names the next */
    uint32_t used;       /* the number of the worker's cells that have ever been allocated */
};

struct call {
    struct access *access;
    store_body body;
    void *context;
    uint64_t attempts;
};

static int call_body(struct tx *tx, void *context)
{
    struct call *call = context;
    call->attempts++;
    call->access->tx = tx;
    return call->body(call->access, call->context);
}

static int run_transaction(struct access *access, store_body body, void *context, bool is_read_only)
{
    struct engine *engine = ((struct cell_store *)access->store)->engine;
    struct call call = {access, body, context, 0};
    int error = (is_read_only ? tx_run_read_only : tx_run)(engine, call_body, &call);
    access->aborts += call.attempts - 1;
    return error;
}

static int read_cell(struct access *access, uint32_t node, void *bytes, uint32_t size)
{
    char payload[PAYLOAD_BYTES];
    if (size == PAYLOAD_BYTES)
        return tx_read(access->tx, (uint64_t)node * NODE_UNIT, bytes);
    TRY(tx_read(access->tx, (uint64_t)node * NODE_UNIT, payload));
    memmove(bytes, payload, size);
    return 0;
}

static int write_cell(struct access *access, uint32_t node, const void *bytes, uint32_t size)
{
    char payload[PAYLOAD_BYTES] = {0};
    memmove(payload, bytes, size);
    return tx_write(access->tx, (uint64_t)node * NODE_UNIT, payload);
}

static uint32_t get_heap(const struct access *access)
{
    return ((struct cell_store *)access->store)->first_heap + access->worker * CELL_UNITS;
}

static int allocate_cell(struct access *access, uint32_t size, uint32_t *node)
{
    (void)size;
    const struct cell_store *cells = (struct cell_store *)access->store;
    struct heap heap;
    TRY(read_node(access, get_heap(access), &heap));
    if ((*node = heap.first_free))
        TRY(read_node(access, *node, &heap.first_free));
    else if (heap.used < cells->worker_cells)
        *node = get_heap(access) + ++heap.used * cells->workers * CELL_UNITS;
    else
        return -ENOSPC;
    return write_node(access, get_heap(access), &heap);
}

static int free_cell(struct access *access, uint32_t node)
{
    struct heap heap;
    TRY(read_node(access, get_heap(access), &heap));
    TRY(write_node(access, node, &heap.first_free));
    heap.first_free = node;
    return write_node(access, get_heap(access), &heap);
}

static int count_flushes(int event, const char *site, uint64_t offset, uint64_t size)
{
    (void)site;
    if (event == MEDIA_FLUSHED_STORE)
        count_flush(offset, size);
    return 0;
}

static void close_cells(struct store *store)
{
    struct cell_store *cells = (struct cell_store *)store;
    cells->engine->media->observer = NULL;
    engine_close(cells->engine);
    free(cells);
}

int cell_store_open(struct media *media, uint32_t workers, bool has_global_clock,
                    struct store **opened)
{
    struct engine_options options = {.page_count = (uint32_t)(media->size_bytes / PAGE_BYTES)};
    int64_t spare = ((int64_t)options.page_count - FIRST_FREE_PAGE) * CELLS_PER_PAGE - HASH_BUCKETS;
    if (!workers || spare < workers || media->size_bytes / NODE_UNIT > UINT32_MAX)
        return -EINVAL;
    struct cell_store *cells = malloc(sizeof(*cells));
    if (!cells)
        return -ENOMEM;
    uint32_t first_root = FIRST_FREE_PAGE * PAGE_BYTES / NODE_UNIT;
    *cells = (struct cell_store){
        .store = {run_transaction, read_cell, write_cell, allocate_cell, free_cell, close_cells,
                  first_root, CELL_UNITS},
        .workers = workers,
        .first_heap = first_root + HASH_BUCKETS * CELL_UNITS,
        .worker_cells = (uint32_t)(spare / workers - 1),
    };
    int error = engine_open(media, &options, &cells->engine);
    if (error) {
        free(cells);
        return error;
    }
    if (has_global_clock)
        stm_use_global_clock(cells->engine);
    for (uint32_t page = FIRST_FREE_PAGE; page < options.page_count; page++)
        cells_format(cells->engine, page);
    media_fence(media, ""); /* a failure shows at the first commit */
    media_collapse(media, 0, media->size_bytes);
    media->observer = count_flushes;
    *opened = &cells->store;
    return 0;
}
