/* Tests deterministically which requests wait for which. range_lock_stress_test.c tests the
 * races. */
#include <errno.h>

#include "harness.h"
#include "sync/range_lock.h"

#define FILE_LIMIT (UINT64_C(1) << 44)
#define ARRAY_SEGMENTS UINT64_C(1024)
#define PAGE (4 * KIB)

struct range {
    uint64_t offset;
    uint64_t size;
    bool exclusive;
};

static struct arena arena;

static struct range_lock *create_lock(uint32_t segment_shift)
{
    if (!arena.base)
        arena = create_test_arena(64 * MIB);
    struct range_lock_config config = {lock_kind, segment_shift, ARRAY_SEGMENTS << segment_shift};
    arena_ref lock = range_lock_create(&arena, &config);
    CHECK(lock);
    return arena_at(&arena, lock);
}

static int acquire_range(struct range_lock *lock, struct range_hold *hold, struct range range)
{
    return range_lock_acquire(&arena, lock, hold, range.offset, range.size, range.exclusive);
}

static int acquire_and_release(struct range_lock *lock, struct range range)
{
    struct range_hold hold;
    int result = acquire_range(lock, &hold, range);
    if (result == 0)
        range_lock_release(&arena, lock, &hold);
    return result;
}

/* Returns whether `requested` must wait while `held` is locked. An abandoned lock fails exactly the
 * requests that would wait, which makes waiting observable. */
static bool probe_conflict(uint32_t segment_shift, struct range held, struct range requested)
{
    struct range_lock *lock = create_lock(segment_shift);
    struct range_hold hold;
    CHECK_EQUAL(acquire_range(lock, &hold, held), 0);
    range_lock_abandon(lock);
    int result = acquire_and_release(lock, requested);
    CHECK(result == 0 || result == RESULT_LOCK_ABANDONED);
    range_lock_release(&arena, lock, &hold);
    if (lock_kind != LOCK_INTERVAL) /* that lock leaves a failed request in its tree */
        CHECK_EQUAL(acquire_and_release(lock, (struct range){0, FILE_LIMIT, true}), 0);
    range_lock_destroy(&arena, lock);
    return result == RESULT_LOCK_ABANDONED;
}

/* Returns an offset at or next to a node boundary, where errors are most likely. */
static uint64_t generate_offset(uint64_t *seed, uint32_t segment_shift)
{
    static const unsigned NODE_SHIFTS[] = {0, 4, 8, 8, 16, 24, 30};
    uint64_t boundary = get_random_below(seed, 5) << NODE_SHIFTS[get_random_below(seed, 7)];
    uint64_t segment = boundary + get_random_below(seed, 3) - 1;
    return ((segment << segment_shift) + get_random_below(seed, 3) - 1) % FILE_LIMIT;
}

static struct range generate_range(uint64_t *seed, uint32_t segment_shift)
{
    uint64_t offset = generate_offset(seed, segment_shift);
    uint64_t other_offset =
        get_random_below(seed, 4) ? generate_offset(seed, segment_shift) : offset;
    uint64_t first = offset < other_offset ? offset : other_offset,
             last = offset < other_offset ? other_offset : offset;
    return (struct range){first, last - first + 1, get_random_below(seed, 3) > 0};
}

static uint64_t count_segments(struct range range, uint32_t shift)
{
    return ((range.offset + range.size - 1) >> shift) - (range.offset >> shift) + 1;
}

static bool has_overlap_modulo(uint64_t period, struct range a, struct range b, uint32_t shift)
{
    uint64_t a_start = a.offset >> shift, b_start = b.offset >> shift;
    return (b_start - a_start) % period < count_segments(a, shift) ||
           (a_start - b_start) % period < count_segments(b, shift);
}

/* The array may round a range that almost fills it up to all of it. */
static bool is_almost_whole_array(struct range range, uint32_t shift)
{
    return count_segments(range, shift) > ARRAY_SEGMENTS - 256;
}

LOCK_TEST(a_request_waits_exactly_when_it_conflicts)
{
    uint64_t seed = 1, period = lock_kind == LOCK_SRL_ARRAY ? ARRAY_SEGMENTS : FILE_LIMIT;
    for (int step = 0; step < 1500; step++) {
        uint32_t shift = step % 4 ? 12 : 12 + (uint32_t)get_random_below(&seed, 19);
        struct range held = generate_range(&seed, shift), requested = generate_range(&seed, shift);
        bool waits = probe_conflict(shift, held, requested);
        if (!held.exclusive && !requested.exclusive)
            CHECK(!waits);
        else if (lock_kind == LOCK_FILE || has_overlap_modulo(period, held, requested, shift))
            CHECK(waits);
        else if (lock_kind == LOCK_SRL_ARRAY && waits)
            CHECK(is_almost_whole_array(held, shift) || is_almost_whole_array(requested, shift));
        else
            CHECK(!waits);
    }
}

LOCK_TEST(neighbouring_segments_are_written_in_parallel)
{
    struct range held = {100 * PAGE + 1, 10, true};
    CHECK_EQUAL(probe_conflict(12, held, (struct range){99 * PAGE, PAGE, true}),
                lock_kind == LOCK_FILE);
    CHECK_EQUAL(probe_conflict(12, held, (struct range){101 * PAGE, 1, true}),
                lock_kind == LOCK_FILE);
    CHECK(probe_conflict(12, held, (struct range){99 * PAGE, PAGE + 1, true}));
    CHECK(probe_conflict(16, held, (struct range){99 * PAGE, PAGE, true}));
}

LOCK_TEST(ranges_held_at_different_heights_conflict)
{
    for (unsigned held = 12; held <= 36; held += 8) {
        for (unsigned requested = 12; requested <= 36; requested += 8) {
            struct range read = {64 * GIB, UINT64_C(1) << held, false};
            struct range written = {64 * GIB, UINT64_C(1) << requested, true};
            CHECK(probe_conflict(12, read, written));
            CHECK(probe_conflict(12, written, read));
        }
    }
}

LOCK_TEST(only_the_array_wraps_around)
{
    struct range across_the_end = {(ARRAY_SEGMENTS - 1) * PAGE, 2 * PAGE, true};
    CHECK_EQUAL(probe_conflict(12, across_the_end, (struct range){0, 1, true}),
                lock_kind == LOCK_SRL_ARRAY || lock_kind == LOCK_FILE);
    CHECK_EQUAL(probe_conflict(12, across_the_end, (struct range){PAGE, 1, true}),
                lock_kind == LOCK_FILE);
}

struct request {
    struct range_lock *lock;
    struct range range;
    _Atomic unsigned *clock;
    struct thread thread;
    unsigned acquisition_order;
    int result;
};

static void run_request(void *context, unsigned index)
{
    (void)index;
    struct request *request = context;
    struct range_hold hold;
    errno = EDOM;
    request->result = acquire_range(request->lock, &hold, request->range);
    if (request->result == 0) {
        request->acquisition_order = ++*request->clock;
        range_lock_release(&arena, request->lock, &hold);
    }
    CHECK_EQUAL(errno, EDOM);
}

static void start_blocked_request(struct request *request)
{
    start_thread(&request->thread, run_request, request, 0);
    CHECK(wait_until_blocked(&request->thread));
}

/* One segment, a few segments, and ranges large enough to be locked through covers. Each contains
 * segment 300. */
static const struct range NESTED_RANGES[] = {
    {300 * PAGE, PAGE, false},
    {298 * PAGE, 5 * PAGE, false},
    {MIB, 2 * MIB, false},
    {0, FILE_LIMIT, false},
};

/* Without aging, the second reader would share the lock with the first, and a sequence of
 * overlapping readers could starve the writer. */
LOCK_TEST(waiting_writer_acquires_before_later_readers)
{
    for (unsigned pair = 0; pair < COUNT_OF(NESTED_RANGES) * COUNT_OF(NESTED_RANGES); pair++) {
        struct range read = NESTED_RANGES[pair / COUNT_OF(NESTED_RANGES)];
        struct range written = NESTED_RANGES[pair % COUNT_OF(NESTED_RANGES)];
        written.exclusive = true;
        _Atomic unsigned clock = 0;
        struct range_lock *lock = create_lock(12);
        struct request writer = {.lock = lock, .range = written, .clock = &clock};
        struct request reader = {.lock = lock, .range = read, .clock = &clock};
        struct range_hold hold;
        CHECK_EQUAL(acquire_range(lock, &hold, read), 0);
        start_blocked_request(&writer);
        start_blocked_request(&reader);
        CHECK_EQUAL(clock, 0);
        range_lock_release(&arena, lock, &hold);
        join_thread(&writer.thread);
        join_thread(&reader.thread);
        CHECK_EQUAL(writer.acquisition_order, 1);
        CHECK_EQUAL(reader.acquisition_order, 2);
        range_lock_destroy(&arena, lock);
    }
}

LOCK_TEST(abandoning_wakes_every_waiter)
{
    _Atomic unsigned clock = 0;
    struct range_lock *lock = create_lock(12);
    struct range_hold hold;
    struct request waiters[COUNT_OF(NESTED_RANGES)];
    CHECK_EQUAL(acquire_range(lock, &hold, (struct range){300 * PAGE, 1, true}), 0);
    for (unsigned i = 0; i < COUNT_OF(waiters); i++) {
        waiters[i] = (struct request){.lock = lock, .range = NESTED_RANGES[i], .clock = &clock};
        start_blocked_request(&waiters[i]);
    }
    range_lock_abandon(lock);
    for (unsigned i = 0; i < COUNT_OF(waiters); i++) {
        join_thread(&waiters[i].thread);
        CHECK_EQUAL(waiters[i].result, RESULT_LOCK_ABANDONED);
    }
    range_lock_destroy(&arena, lock);
}

static void write_every_page(struct range_lock *lock, uint64_t size_bytes)
{
    for (uint64_t offset = 0; offset < size_bytes; offset += PAGE)
        CHECK_EQUAL(acquire_and_release(lock, (struct range){offset, PAGE, true}), 0);
}

LOCK_TEST(memory_is_proportional_to_segments_in_use)
{
    struct range_lock *lock = create_lock(12);
    uint64_t array_bytes = lock_kind == LOCK_SRL_ARRAY ? 4 * ARRAY_SEGMENTS : 0;
    write_every_page(lock, 64 * KIB);
    CHECK(range_lock_get_bytes(&arena, lock) - array_bytes <= 256);

    CHECK_EQUAL(acquire_and_release(lock, (struct range){GIB + PAGE, FILE_LIMIT / 2, true}), 0);
    CHECK(range_lock_get_bytes(&arena, lock) <= 32 * KIB);

    uint64_t initial_bytes = range_lock_get_bytes(&arena, lock), word_bytes = 4 * (64 * MIB / PAGE);
    write_every_page(lock, 64 * MIB);
    uint64_t added_bytes = range_lock_get_bytes(&arena, lock) - initial_bytes;
    if (lock_kind == LOCK_SRL_TREE)
        CHECK(word_bytes <= added_bytes && added_bytes <= word_bytes + 4 * KIB);
    else
        CHECK_EQUAL(added_bytes, 0);
}

/* A leak of one block in each round would exhaust the arena. */
LOCK_TEST(destroy_frees_all_memory_even_with_locked_ranges)
{
    arena = create_test_arena(MIB);
    for (int round = 0; round < 16384; round++) {
        struct range_lock *lock = create_lock(12);
        struct range_hold holds[3];
        for (unsigned i = 0; i < COUNT_OF(holds); i++)
            CHECK_EQUAL(acquire_range(lock, &holds[i], (struct range){MIB << (10 * i), 1, false}),
                        0);
        range_lock_destroy(&arena, lock);
    }
}

LOCK_TEST(a_full_arena_fails_a_request_and_leaves_nothing_held)
{
    arena = create_test_arena(MIB);
    struct range_lock *lock = create_lock(12);
    struct range start = {0, MIB, true}, longer = {0, 2 * MIB + 1, true};
    if (lock_kind == LOCK_SRL_TREE)
        CHECK_EQUAL(acquire_and_release(lock, start), 0);
    for (uint64_t size = 1; size < MIB; size *= 2)
        while (arena_alloc(&arena, size))
            continue;
    range_lock_abandon(lock); /* so that a leaked range fails and does not hang */

    bool allocates = lock_kind == LOCK_SRL_TREE || lock_kind == LOCK_INTERVAL;
    CHECK_EQUAL(acquire_and_release(lock, longer), allocates ? -ENOMEM : 0);
    CHECK_EQUAL(acquire_and_release(lock, start), lock_kind == LOCK_INTERVAL ? -ENOMEM : 0);
    CHECK_EQUAL(range_lock_create(&arena, &(struct range_lock_config){lock_kind, 12, MIB}), 0);
}
