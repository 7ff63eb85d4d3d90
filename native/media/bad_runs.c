#include "media/bad_runs.h"

#include "base/ranges.h"
#include "media/faults.h"
#include "media/format.h"

#include <stddef.h>

/* A run is one word: `first_page` in bits 32 to 63, `count` in bits 2 to 31, and `replica_mask`. */
enum {
    REPLICA_BITS = 2,
    /* The count of a run that extends to the pool's end. */
    TO_THE_END = (1 << (32 - REPLICA_BITS)) - 1,
};

static struct bad_run decode_run(uint64_t word)
{
    struct bad_run run = {word >> 32, (uint32_t)word >> REPLICA_BITS, word & BOTH_REPLICAS};
    if (run.count == TO_THE_END)
        run.count = UINT32_MAX - run.first_page;
    return run;
}

struct bad_run media_get_bad_run(const struct media *media, uint32_t index)
{
    return decode_run(__atomic_load_n(&media->faults->runs[index], __ATOMIC_ACQUIRE));
}

uint32_t media_get_bad_replicas(const struct media *media, uint64_t first_page, uint64_t count)
{
    uint32_t replica_mask = 0;
    for (uint32_t i = count_bad_runs(media); i--;) {
        struct bad_run run = media_get_bad_run(media, i);
        if (ranges_overlap(first_page, first_page + count, run.first_page,
                           run.first_page + (uint64_t)run.count))
            replica_mask = MAX(replica_mask, run.replica_mask);
    }
    return replica_mask;
}

bool media_differs_from_daemon(const struct media *media)
{
    if (media->has_faulted || __atomic_load_n(&media->faults->failed_replica, __ATOMIC_RELAXED))
        return true;
    for (uint32_t i = count_bad_runs(media); i--;)
        if (media_get_bad_run(media, i).replica_mask % BOTH_REPLICAS)
            return true;
    return false;
}

static bool is_listed(const struct media *media, struct bad_run expected)
{
    for (uint32_t i = count_bad_runs(media); i--;) {
        struct bad_run run = media_get_bad_run(media, i);
        if (run.replica_mask == expected.replica_mask && run.first_page <= expected.first_page &&
            expected.first_page + (uint64_t)expected.count <= run.first_page + (uint64_t)run.count)
            return true;
    }
    return false;
}

static uint64_t encode_run(uint64_t first_page, uint64_t count, uint32_t replica_mask)
{
    return first_page << 32 | MIN(count, TO_THE_END) << REPLICA_BITS | replica_mask;
}

/* Extends the nearest run of lost pages over `first` up to `end`, if at most `max_gap` pages lie
 * between them. Those pages then count as lost too, until the next opening reads them. */
static bool extend_nearest_run(struct media *media, uint64_t first, uint64_t end, uint64_t max_gap)
{
    for (;;) {
        uint64_t *nearest = NULL, old_word = 0, new_word = 0, nearest_gap = max_gap;
        for (uint32_t i = count_bad_runs(media); i--;) {
            uint64_t word = __atomic_load_n(&media->faults->runs[i], __ATOMIC_ACQUIRE);
            struct bad_run run = decode_run(word);
            uint64_t run_end = run.first_page + (uint64_t)run.count;
            uint64_t gap =
                first > run_end ? first - run_end : run.first_page - MIN(end, run.first_page);
            if (run.replica_mask != BOTH_REPLICAS || gap > nearest_gap)
                continue;
            uint64_t start = MIN(first, run.first_page);
            nearest = &media->faults->runs[i];
            nearest_gap = gap;
            old_word = word;
            new_word = encode_run(start, MAX(end, run_end) - start, BOTH_REPLICAS);
        }
        if (!nearest || __sync_bool_compare_and_swap(nearest, old_word, new_word))
            return nearest;
    }
}

bool add_bad_run(struct media *media, uint32_t replica_mask, struct span span)
{
    struct faults *faults = media->faults;
    uint64_t first = span.offset / PAGE_BYTES, count = MIN(span.size / PAGE_BYTES, TO_THE_END);
    if (is_listed(media, (struct bad_run){(uint32_t)first, (uint32_t)count, replica_mask}))
        return count_bad_runs(media) < FAULTS_MAX_RUNS;
    for (uint32_t index; (index = count_bad_runs(media)) < FAULTS_MAX_RUNS;) {
        bool is_last = index == FAULTS_MAX_RUNS - 1;
        if (replica_mask == BOTH_REPLICAS &&
            extend_nearest_run(media, first, first + count, is_last ? UINT32_MAX : 0))
            return true;
        uint64_t word = is_last ? UINT32_MAX : encode_run(first, count, replica_mask);
        bool is_stored = __sync_bool_compare_and_swap(&faults->runs[index], 0, word);
        __sync_bool_compare_and_swap(&faults->run_count, index, index + 1);
        if (is_stored)
            return !is_last;
    }
    return false;
}

void clear_bad_run(struct media *media, uint32_t index)
{
    __atomic_fetch_and(&media->faults->runs[index], ~(uint64_t)BOTH_REPLICAS, __ATOMIC_RELEASE);
}
