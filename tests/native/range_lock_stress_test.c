/* Workers race to lock ranges between a few sampled segments, each of which records its current
 * writer. */
#include <errno.h>

#include "harness.h"
#include "sync/range_lock.h"

#define PAGE (4 * KIB)

enum {
    WORKER_COUNT = 5,
    ARRAY_SEGMENTS = 1024,
};

/* These segments lie on both sides of the boundaries of leaves, of inner nodes and of the array. */
static const uint64_t SAMPLED_SEGMENTS[] = {
    0,    15,   16,   255,  256,   300,   301,   511,    512,     1000,
    1023, 1024, 1290, 1300, 65535, 65536, 70000, 131071, 1 << 24, UINT32_MAX,
};

struct shared {
    struct arena arena;
    struct range_lock *lock;
    unsigned step_count;
    _Atomic unsigned progress[WORKER_COUNT];
    /* Not atomic, so that ThreadSanitizer checks the ordering which the lock provides. */
    volatile unsigned writers[COUNT_OF(SAMPLED_SEGMENTS)];
};

static struct shared *create_shared_state(unsigned step_count)
{
    struct arena arena = create_test_arena(64 * MIB);
    struct shared *shared = allocate_or_fail(&arena, sizeof(*shared));
    struct range_lock_config config = {lock_kind, 12, ARRAY_SEGMENTS * PAGE};
    shared->arena = arena;
    shared->lock = arena_at(&arena, range_lock_create(&arena, &config));
    shared->step_count = step_count;
    return shared;
}

static void destroy_shared_state(struct shared *shared)
{
    struct arena arena = shared->arena;
    range_lock_destroy(&arena, shared->lock);
    arena_destroy(&arena);
}

static void check_exclusion(struct shared *shared, uint64_t first, uint64_t last, unsigned writer,
                            bool should_sleep)
{
    for (uint64_t i = first; i <= last; i++) {
        CHECK_EQUAL(shared->writers[i], 0);
        if (writer)
            shared->writers[i] = writer;
    }
    if (should_sleep)
        sleep_us(50);
    for (uint64_t i = first; i <= last; i++) {
        CHECK_EQUAL(shared->writers[i], writer);
        if (writer)
            shared->writers[i] = 0;
    }
}

/* Locks and checks random ranges. Returns early if the lock is abandoned. */
static void lock_random_ranges(void *context, unsigned index)
{
    struct shared *shared = context;
    uint64_t seed = index;
    for (unsigned step = 0; step < shared->step_count; step++) {
        uint64_t first = get_random_below(&seed, COUNT_OF(SAMPLED_SEGMENTS));
        uint64_t max_count = get_random_below(&seed, 2) ? COUNT_OF(SAMPLED_SEGMENTS) - first : 1;
        uint64_t last = first + get_random_below(&seed, max_count);
        uint64_t size = (SAMPLED_SEGMENTS[last] - SAMPLED_SEGMENTS[first] + 1) * PAGE;
        bool exclusive = get_random_below(&seed, 2);
        struct range_hold hold;
        int error = range_lock_acquire(&shared->arena, shared->lock, &hold,
                                       SAMPLED_SEGMENTS[first] * PAGE, size, exclusive);
        if (error == RESULT_LOCK_ABANDONED)
            return;
        CHECK_EQUAL(error, 0);
        check_exclusion(shared, first, last, exclusive ? index + 1 : 0,
                        get_random_below(&seed, 64) == 0);
        range_lock_release(&shared->arena, shared->lock, &hold);
        atomic_store_explicit(&shared->progress[index], step + 1, memory_order_relaxed);
    }
}

static void check_all_finished(struct shared *shared)
{
    for (unsigned i = 0; i < WORKER_COUNT; i++)
        CHECK_EQUAL(shared->progress[i], shared->step_count);
    struct range_hold hold;
    range_lock_abandon(shared->lock); /* so that a leaked range fails and does not hang */
    CHECK_EQUAL(range_lock_acquire(&shared->arena, shared->lock, &hold, 0, PAGE << 32, true), 0);
}

/* AddressSanitizer's map of freed blocks is private to a process, so under it the tree must not
 * grow after a fork: a process that loses the race to add a node frees its own node. */
static struct shared *create_shared_state_for_processes(unsigned step_count)
{
    struct shared *shared = create_shared_state(step_count);
#ifdef __SANITIZE_ADDRESS__
    for (unsigned i = 0; i < COUNT_OF(SAMPLED_SEGMENTS); i++) {
        struct range_hold hold;
        uint64_t offset = SAMPLED_SEGMENTS[i] * PAGE;
        CHECK_EQUAL(range_lock_acquire(&shared->arena, shared->lock, &hold, offset, 1, true), 0);
        range_lock_release(&shared->arena, shared->lock, &hold);
    }
#endif
    return shared;
}

LOCK_TEST(threads_exclude_each_other_without_deadlock)
{
    struct shared *shared = create_shared_state(1500);
    run_threads(WORKER_COUNT, lock_random_ranges, shared);
    check_all_finished(shared);
    destroy_shared_state(shared);
}

LOCK_TEST(processes_exclude_each_other_without_deadlock)
{
    struct shared *shared = create_shared_state_for_processes(1000);
    run_processes(WORKER_COUNT, lock_random_ranges, shared);
    check_all_finished(shared);
    destroy_shared_state(shared);
}

static void lock_ranges_forever(void *context, unsigned index)
{
    for (;;)
        lock_random_ranges(context, index);
}

LOCK_TEST(killed_process_neither_breaks_exclusion_nor_hangs_others)
{
    uint64_t seed = 1;
    for (int round = 0; round < 5; round++) {
        struct shared *shared = create_shared_state_for_processes(2000);
        pid_t children[3];
        for (unsigned i = 0; i < COUNT_OF(children); i++)
            children[i] = start_process(i ? lock_random_ranges : lock_ranges_forever, shared, i);
        for (unsigned i = 0; i < COUNT_OF(children); i++)
            while (!shared->progress[i])
                sleep_us(100);
        sleep_us(get_random_below(&seed, 1000));
        kill_process(children[0]);
        range_lock_abandon(shared->lock);
        for (unsigned i = 1; i < COUNT_OF(children); i++)
            join_process(children[i]);
        destroy_shared_state(shared);
    }
}
