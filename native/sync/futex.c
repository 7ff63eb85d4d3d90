#include "sync/futex.h"

#include <errno.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

_Thread_local struct watchdog *futex_watchdog;
static _Thread_local int64_t waited_ns;

int64_t monotonic_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
}

void record_wait_since(int64_t start_ns)
{
    waited_ns += monotonic_ns() - start_ns;
}

int64_t take_waited_ns(void)
{
    int64_t total_ns = waited_ns;
    waited_ns = 0;
    return total_ns;
}

void futex_wait(_Atomic uint32_t *word, uint32_t value)
{
    static const struct timespec limit = {.tv_nsec = 20 * 1000 * 1000};
    int saved = errno;
    syscall(SYS_futex, word, FUTEX_WAIT, value, &limit, NULL, 0);
    errno = saved;
    if (futex_watchdog)
        futex_watchdog->check(futex_watchdog);
}

void futex_wake(_Atomic uint32_t *word, int count)
{
    int saved = errno;
    syscall(SYS_futex, word, FUTEX_WAKE, count, NULL, NULL, 0);
    errno = saved;
}

static bool spin_for_mutex(struct mutex *mutex)
{
    for (int spin = 0; spin < SPIN_LIMIT; spin++) {
        cpu_relax();
        if (atomic_load_explicit(&mutex->state, memory_order_relaxed) == MUTEX_FREE &&
            mutex_try_lock(mutex))
            return true;
    }
    return false;
}

static bool spin_then_sleep(struct mutex *mutex, const _Atomic uint32_t *abandoned)
{
    if (spin_for_mutex(mutex))
        return true;
    while (atomic_exchange(&mutex->state, MUTEX_CONTENDED) != MUTEX_FREE) {
        if (abandoned && atomic_load(abandoned))
            return false;
        futex_wait(&mutex->state, MUTEX_CONTENDED);
    }
    held_locks_add(&mutex->state);
    return true;
}

void mutex_lock_in_process(struct mutex *mutex)
{
    if (mutex_try_lock(mutex) || spin_for_mutex(mutex))
        return;
    int saved = errno;
    while (atomic_exchange(&mutex->state, MUTEX_CONTENDED) != MUTEX_FREE)
        syscall(SYS_futex, &mutex->state, FUTEX_WAIT, MUTEX_CONTENDED, NULL, NULL, 0);
    held_locks_add(&mutex->state);
    errno = saved;
}

bool mutex_wait(struct mutex *mutex, const _Atomic uint32_t *abandoned)
{
    int64_t start_ns = monotonic_ns();
    bool is_held = spin_then_sleep(mutex, abandoned);
    record_wait_since(start_ns);
    return is_held;
}
