#include "sync/range_lock.h"

#include "base/ranges.h"
#include "sync/interval_lock.h"
#include "sync/segment_array.h"
#include "sync/segment_tree.h"

struct range_lock {
    uint32_t kind;
    uint32_t segment_shift;
    _Atomic uint32_t abandoned;
    /* On its own cache line, so that locking does not invalidate the fields above in other CPUs. */
    union {
        struct segment_tree tree;
        struct segment_array array;
        struct interval_lock intervals;
        lock_word whole_file;
    };
};

arena_ref range_lock_create(const struct arena *arena, const struct range_lock_config *config)
{
    ASSERT(config->kind <= LOCK_FILE);
    arena_ref ref = arena_alloc(arena, sizeof(struct range_lock));
    if (!ref)
        return 0;
    struct range_lock *lock = arena_at(arena, ref);
    lock->kind = config->kind;
    lock->segment_shift = config->segment_shift;
    if (lock->kind != LOCK_SRL_ARRAY)
        return ref;
    uint64_t segment_bytes = UINT64_C(1) << lock->segment_shift;
    uint64_t segment_count = DIVIDE_UP(config->array_bytes, segment_bytes);
    if (segment_array_create(arena, &lock->array, segment_count) == 0)
        return ref;
    arena_free(arena, ref, sizeof(*lock));
    return 0;
}

void range_lock_destroy(const struct arena *arena, struct range_lock *lock)
{
    if (lock->kind == LOCK_SRL_TREE)
        segment_tree_destroy(arena, &lock->tree);
    else if (lock->kind == LOCK_SRL_ARRAY)
        segment_array_destroy(arena, &lock->array);
    else if (lock->kind == LOCK_INTERVAL)
        interval_lock_destroy(arena, &lock->intervals);
    arena_free(arena, arena_ref_of(arena, lock), sizeof(*lock));
}

void range_lock_prefetch(const struct arena *arena, const struct range_lock *lock, uint64_t offset)
{
    if (lock->kind == LOCK_SRL_ARRAY)
        segment_array_prefetch(arena, &lock->array, offset >> lock->segment_shift);
}

static lock_word *try_one_segment(const struct arena *arena, struct range_lock *lock,
                                  uint64_t segment, bool exclusive)
{
    if (lock->kind == LOCK_SRL_TREE)
        return segment_tree_try_one(arena, &lock->tree, segment, exclusive);
    if (lock->kind == LOCK_SRL_ARRAY)
        return segment_array_try_one(arena, &lock->array, segment, exclusive);
    return NULL;
}

static int acquire_any(const struct arena *arena, struct range_lock *lock, struct range_hold *hold)
{
    uint64_t start = hold->start_segment, end = hold->end_segment;
    struct claim claim = {.exclusive = hold->exclusive, .abandoned = &lock->abandoned};
    switch (lock->kind) {
    case LOCK_SRL_TREE:
        return segment_tree_acquire(arena, &lock->tree, start, end, claim);
    case LOCK_SRL_ARRAY:
        return segment_array_acquire(arena, &lock->array, start, end, claim);
    case LOCK_INTERVAL:
        return interval_lock_acquire(arena, &lock->intervals, start, end, claim, &hold->node);
    default:
        hold->word = arena_ref_of(arena, &lock->whole_file);
        return word_acquire(&lock->whole_file, claim);
    }
}

int range_lock_acquire(const struct arena *arena, struct range_lock *lock, struct range_hold *hold,
                       uint64_t offset, uint64_t size, bool exclusive)
{
    ASSERT(size > 0 && range_is_within(offset, size, UINT64_C(1) << 44));
    uint64_t start = offset >> lock->segment_shift;
    uint64_t end = ((offset + size - 1) >> lock->segment_shift) + 1;
    *hold = (struct range_hold){.start_segment = start, .end_segment = end, .exclusive = exclusive};
    lock_word *word = end - start == 1 ? try_one_segment(arena, lock, start, exclusive) : NULL;
    if (word) {
        hold->word = arena_ref_of(arena, word);
        return 0;
    }
    take_waited_ns();
    int error = acquire_any(arena, lock, hold);
    hold->waited_ns = take_waited_ns();
    return error;
}

void range_lock_release(const struct arena *arena, struct range_lock *lock, struct range_hold *hold)
{
    uint64_t start = hold->start_segment, end = hold->end_segment;
    ASSERT(start < end);
    if (hold->word)
        word_release(arena_at(arena, hold->word), hold->exclusive);
    else if (lock->kind == LOCK_SRL_TREE)
        segment_tree_release(arena, &lock->tree, start, end, hold->exclusive);
    else if (lock->kind == LOCK_SRL_ARRAY)
        segment_array_release(arena, &lock->array, start, end, hold->exclusive);
    else
        interval_lock_release(arena, &lock->intervals, hold->node, &lock->abandoned);
}

/* Sleepers need no wake-up: futex_wait returns by itself. */
void range_lock_abandon(struct range_lock *lock)
{
    atomic_store(&lock->abandoned, 1);
}

uint64_t range_lock_get_bytes(const struct arena *arena, const struct range_lock *lock)
{
    switch (lock->kind) {
    case LOCK_SRL_TREE:
        return sizeof(*lock) + lock->tree.node_bytes;
    case LOCK_SRL_ARRAY:
        return sizeof(*lock) + segment_array_get_bytes(&lock->array);
    case LOCK_INTERVAL:
        return sizeof(*lock) + interval_lock_get_bytes(arena, &lock->intervals);
    default:
        return sizeof(*lock);
    }
}

bool range_lock_is_outgrown(const struct range_lock *lock, uint64_t array_bytes, uint64_t max_bytes)
{
    if (lock->kind == LOCK_SRL_ARRAY)
        return lock->array.word_count << lock->segment_shift < array_bytes;
    return lock->kind == LOCK_SRL_TREE && lock->tree.node_bytes > max_bytes;
}
