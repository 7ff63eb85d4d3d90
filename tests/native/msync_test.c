/* Tests how threads share one msync. A mock replaces msync, and returns only when the test allows
 * it. */
#include "harness.h"
#include "media/media.h"

#include <errno.h>
#include <stddef.h>
#include <sys/mman.h>

enum {
    FOLLOWER_COUNT = 6
};

static _Alignas(65536) char page[4096];
static struct media media = {.base = page, .size_bytes = sizeof page, .persistence = PERSIST_MSYNC};
/* Calls are numbered from 1. Those up to `last_allowed_call` may return, and `failing_call` fails
 * with EIO. */
static _Atomic unsigned call_count, last_allowed_call, failing_call;
static int results[1 + FOLLOWER_COUNT];
static struct thread threads[1 + FOLLOWER_COUNT];

int msync(void *address, size_t size, int flags)
{
    CHECK(address == page && size == sizeof page && flags == MS_SYNC);
    unsigned call_number = ++call_count;
    while (last_allowed_call < call_number)
        sleep_us(100);
    errno = EIO;
    return call_number == failing_call ? -1 : 0;
}

static void run_fence(void *context, unsigned index)
{
    (void)context;
    results[index] = media_fence(&media, "fence test");
}

static void wait_for_msync(unsigned call_number)
{
    while (call_count < call_number)
        sleep_us(100);
}

static void start_followers_during_msync(void)
{
    start_thread(&threads[0], run_fence, NULL, 0);
    wait_for_msync(1);
    for (unsigned i = 1; i <= FOLLOWER_COUNT; i++) {
        start_thread(&threads[i], run_fence, NULL, i);
        CHECK(wait_until_blocked(&threads[i]));
    }
    CHECK_EQUAL(call_count, 1);
    last_allowed_call = 1;
    join_thread(&threads[0]);
    CHECK_EQUAL(results[0], 0);
}

static void join_followers(int expected)
{
    last_allowed_call = 100;
    for (unsigned i = 1; i <= FOLLOWER_COUNT; i++) {
        join_thread(&threads[i]);
        CHECK_EQUAL(results[i], expected);
    }
    CHECK_EQUAL(call_count, 2);
}

TEST(fences_during_an_msync_share_the_next_msync)
{
    start_followers_during_msync();
    for (unsigned i = 1; i <= FOLLOWER_COUNT; i++)
        CHECK(wait_until_blocked(&threads[i]));
    join_followers(0);
}

TEST(failed_msync_fails_every_fence_that_shared_it)
{
    failing_call = 2;
    start_followers_during_msync();
    join_followers(-EIO);
}

static void run_fence_in_child(void *context, unsigned index)
{
    last_allowed_call = 2;
    run_fence(context, index);
    CHECK_EQUAL(call_count, 2);
}

TEST(forked_child_does_not_wait_for_parent_msync)
{
    start_thread(&threads[0], run_fence, NULL, 0);
    wait_for_msync(1);
    join_process(start_process(run_fence_in_child, NULL, 1));
    last_allowed_call = 1;
    join_thread(&threads[0]);
}
