#include "clients/slots.h"
#include "dir/cache.h"
#include "engine/api.h"
#include "file/cache.h"
#include "file/inode_lock.h"
#include "inode/tx.h"
#include "rtree/node.h"
#include "space/space.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#define ARENA_BASE_BYTES (UINT64_C(64) << 30)
#define ARENA_MIN_BYTES (UINT64_C(16) << 20)

/* The arena only reserves address space, but a resource limit can restrict that too. */
static int create_arena(struct engine *engine)
{
    uint64_t size_bytes = ARENA_BASE_BYTES + page_offset(engine->page_count) / 32;
    int error = arena_create(&engine->arena, size_bytes);
    while (error == -ENOMEM && (size_bytes /= 8) >= ARENA_MIN_BYTES)
        error = arena_create(&engine->arena, size_bytes);
    return error;
}

int engine_open(struct media *media, const struct engine_options *options, struct engine **opened)
{
    if (options->page_count <= FIRST_FREE_PAGE + 1 ||
        page_offset(options->page_count) > media->size_bytes)
        return -EINVAL;
    struct engine *engine = calloc(1, sizeof(*engine));
    if (!engine)
        return -ENOMEM;
    engine->media = media;
    engine->page_count = options->page_count;
    engine->data_checksums = options->data_checksums;
    engine->is_format_2 = options->is_format_2;
    int error = create_arena(engine);
    if (error) {
        free(engine);
        return error;
    }
    engine->shared = engine_alloc(engine, sizeof(*engine->shared));
    engine->space = space_create(engine, options->free_queues);
    engine->slots = slots_create(engine);
    engine->cache = cache_create(engine);
    engine->directories = directories_create(engine);
    engine->stm = stm_create(engine);
    if (!engine->shared || !engine->space || !engine->slots || !engine->cache ||
        !engine->directories || !engine->stm) {
        engine_close(engine);
        return -ENOMEM;
    }
    engine->shared->has_checksum_pages = options->data_checksums && !options->has_checksum_file;
    engine->shared->next_id = options->first_id;
    engine->shared->lock_config = (struct range_lock_config){
        .kind = options->lock_kind,
        .segment_shift = options->segment_shift,
        .array_bytes = page_offset(options->page_count),
    };
    *opened = engine;
    return 0;
}

void engine_close(struct engine *engine)
{
    if (engine->shadows)
        munmap(engine->shadows, engine->shadow_bytes);
    if (engine->stm)
        stm_destroy(engine->stm);
    if (engine->clients) {
        engine->media->alarm = NULL;
        if ((engine->media->faults = engine->clients->daemon_faults))
            *engine->media->faults = engine->clients->faults;
        close(engine->clients->daemon_fd);
        munmap(engine->clients, sizeof *engine->clients);
    }
    arena_destroy(&engine->arena);
    free(engine);
}

int engine_grow(struct engine *engine, uint32_t page_count)
{
    uint32_t old_count = engine->page_count;
    if (page_count < old_count || page_offset(page_count) > engine->media->size_bytes)
        return -EINVAL;
    int error = rtree_extend_shadows(engine);
    if (error)
        return error;
    engine->page_count = page_count;
    space_grow(engine, old_count);
    return engine_get_change_error(engine);
}

void engine_get_stats(struct engine *engine, struct engine_stats *stats)
{
    *stats = (struct engine_stats){
        .fast_cleanings = engine->shared->fast_cleanings,
        .thorough_cleanings = engine->shared->thorough_cleanings,
        .cleaned_log_pages = engine->shared->cleaned_log_pages,
        .clients = clients_count(engine->clients),
        .mended_deaths = engine->shared->recovered_client_count,
        .loaded_files = cache_count_files(engine),
        .inodes = engine->shared->inode_count,
        .mismatches = engine->shared->mismatches,
        .has_leaked = engine->shared->has_leaked,
        .directory_bytes = directories_count_bytes(engine),
        .arena_bytes = arena_get_resident_bytes(&engine->arena),
    };
    space_get_stats(engine, stats);
    for_each_client (slot, engine->clients)
        stats->free_pages += page_reserve_count(&slot->reserve);
    /* The daemon reclaims reservations before it returns ENOSPC. */
    stats->cache_reserved_pages = engine->shared->reservations.data_pages;
    stats->free_pages += stats->cache_reserved_pages + engine->shared->reservations.spare_pages;
    stats->available_pages = stats->free_pages - MIN(stats->free_pages, stats->reserve_pages);
    slots_add_stats(engine, stats);
}

void engine_get_lock_stats(struct engine *engine, struct lock_stats *stats)
{
    memset(stats, 0, LOCK_CLASS_COUNT * sizeof(*stats));
    for (int row = 0; row < LOCK_ROWS; row++) {
        for (int class = 0; class < LOCK_CLASS_COUNT; class++) {
            const struct lock_counters *counters = &engine->shared->lock_rows[row].classes[class];
            stats[class].acquisitions += counters->acquisitions;
            stats[class].contended += counters->contended;
            stats[class].waited_ns += counters->waited_ns;
        }
    }
    slots_add_lock_stats(engine, stats);
}
