/* Tests the statistics of each lock class, and the lock order check. */
#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "core/lock_order.h"
#include "pool.h"

static void acquire_nested_locks(void *context, unsigned inner)
{
    struct mutex first = {0}, second = {0};
    CHECK_EQUAL(setrlimit(RLIMIT_CORE, &(struct rlimit){0}), 0);
    close(STDERR_FILENO); /* suppresses the expected error message */
    engine_lock(engine, *(enum lock_class *)context, &first);
    engine_lock(engine, inner, &second);
}

/* Acquires a lock of class `outer` and then one of class `inner` in a child process. Returns true
 * if the child aborted. */
static bool run_nested_locks(enum lock_class outer, enum lock_class inner)
{
    int status;
    CHECK(waitpid(start_process(acquire_nested_locks, &outer, inner), &status, 0) > 0);
    CHECK(!status || WTERMSIG(status) == SIGABRT);
    return status;
}

TEST(lock_order_violation_aborts)
{
    create_pool_and_file();
    CHECK(!run_nested_locks(CLASS_LOG_TAIL, CLASS_FREE_TREE));
    CHECK(run_nested_locks(CLASS_FREE_TREE, CLASS_LOG_TAIL));
    CHECK(run_nested_locks(CLASS_CACHE_SET, CLASS_CACHE_SET));
    CHECK(!run_nested_locks(CLASS_INODE, CLASS_INODE));
    engine_close(engine);
}

static void check_mutex_is_not_held(void *mutex, unsigned index)
{
    (void)index;
    CHECK(!mutex_is_held((struct mutex *)mutex));
}

TEST(only_the_locking_thread_holds_a_mutex)
{
    struct mutex mutexes[100] = {0};
    struct thread other_thread;
    mutex_lock(&mutexes[0]);
    CHECK(mutex_is_held(&mutexes[0]) && !mutex_is_held(&mutexes[1]));
    start_thread(&other_thread, check_mutex_is_not_held, &mutexes[0], 0);
    join_thread(&other_thread);
    for (size_t i = 1; i < 100; i++)
        CHECK(mutex_try_lock(&mutexes[i]) && mutex_is_held(&mutexes[i]));
    for (size_t i = 0; i < 100; i++)
        mutex_unlock(&mutexes[i]);
    CHECK(!mutex_is_held(&mutexes[0]) && !mutex_is_held(&mutexes[99]));
}

static void lock_and_unlock(void *mutex, unsigned class)
{
    engine_lock(engine, class, mutex);
    engine_unlock(class, mutex);
}

TEST(only_a_wait_counts_as_contention)
{
    create_pool_and_file();
    struct mutex mutex = {0};
    struct thread waiter;
    engine_lock(engine, CLASS_BORROWING, &mutex);
    start_thread(&waiter, lock_and_unlock, &mutex, CLASS_BORROWING);
    CHECK(wait_until_blocked(&waiter));
    sleep_us(2000);
    engine_unlock(CLASS_BORROWING, &mutex);
    join_thread(&waiter);
    struct lock_stats stats = get_lock_stats(CLASS_BORROWING);
    CHECK_EQUAL(stats.acquisitions, 2);
    CHECK_EQUAL(stats.contended, 1);
    CHECK(stats.waited_ns >= 2000000);
    engine_close(engine);
}
