#include <errno.h>

#include "harness.h"
#include "sync/futex.h"

enum {
    WORKER_COUNT = 4,
    STEP_COUNT = 20000,
};

struct counter {
    struct mutex mutex;
    _Atomic uint32_t abandoned;
    uint64_t value;
};

static void increment_counter(void *context, unsigned index)
{
    struct counter *counter = context;
    for (unsigned step = 0; step < STEP_COUNT; step++) {
        mutex_lock(&counter->mutex);
        uint64_t value = counter->value;
        if (step % 4096 == index)
            sleep_us(100); /* long enough for the other workers to block */
        counter->value = value + 1;
        mutex_unlock(&counter->mutex);
    }
}

TEST(mutex_excludes_threads)
{
    struct counter counter = {0};
    run_threads(WORKER_COUNT, increment_counter, &counter);
    CHECK_EQUAL(counter.value, WORKER_COUNT * STEP_COUNT);
}

TEST(mutex_excludes_processes)
{
    struct arena arena = create_test_arena(MIB);
    struct counter *counter = allocate_or_fail(&arena, sizeof(*counter));
    run_processes(WORKER_COUNT, increment_counter, counter);
    CHECK_EQUAL(counter->value, WORKER_COUNT * STEP_COUNT);
    arena_destroy(&arena);
}

static void wait_until_abandoned(void *context, unsigned index)
{
    (void)index;
    struct counter *counter = context;
    errno = EDOM;
    CHECK(!mutex_lock_unless(&counter->mutex, &counter->abandoned));
    CHECK_EQUAL(errno, EDOM);
}

TEST(abandoning_ends_a_wait_and_leaves_the_mutex_locked)
{
    struct counter counter = {0};
    struct thread waiter;
    mutex_lock(&counter.mutex);
    start_thread(&waiter, wait_until_abandoned, &counter, 0);
    CHECK(wait_until_blocked(&waiter));
    counter.abandoned = 1;
    join_thread(&waiter);
    CHECK(!mutex_try_lock(&counter.mutex));
    mutex_unlock(&counter.mutex);
    CHECK(mutex_try_lock(&counter.mutex));
}
