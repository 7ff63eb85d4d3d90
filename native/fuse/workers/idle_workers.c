#include "fuse/workers/idle_workers.h"

#include <limits.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum {
    MONITOR_INTERVAL_NS = 2 * 1000 * 1000,
    /* After this many consecutive requests from one caller, one listener is enough. */
    SINGLE_CALLER_REQUESTS = 64,
};

static void wake_workers(struct idle_workers *workers, int count)
{
    workers->wakeup_count++;
    syscall(SYS_futex, &workers->wakeup_count, FUTEX_WAKE_PRIVATE, count, NULL, NULL, 0);
}

static void wait_for_wakeup(struct idle_workers *workers, uint32_t wakeup_count,
                            const struct timespec *timeout)
{
    if (!workers->is_stopped)
        syscall(SYS_futex, &workers->wakeup_count, FUTEX_WAIT_PRIVATE, wakeup_count, timeout, NULL,
                0);
}

/* Wakes up periodically for as long as requests are being read. Returns true if the worker is
 * needed, and false if the mount has become idle. */
static bool monitor_requests(struct idle_workers *workers, uint32_t wakeup_count)
{
    uint32_t request_count;
    workers->monitor_count++;
    do {
        request_count = workers->request_count;
        wait_for_wakeup(workers, wakeup_count, &(struct timespec){.tv_nsec = MONITOR_INTERVAL_NS});
    } while (workers->wakeup_count == wakeup_count && workers->request_count != request_count &&
             !workers->is_stopped);
    workers->monitor_count--;
    /* After `monitor_count` is decremented, the next request issues a FUTEX_WAKE. */
    return workers->wakeup_count != wakeup_count || workers->listener_count == 0;
}

static void sleep_until_needed(struct idle_workers *workers)
{
    uint32_t wakeup_count = workers->wakeup_count;
    workers->idle_count++;
    if (workers->listener_count && !monitor_requests(workers, wakeup_count))
        wait_for_wakeup(workers, wakeup_count, NULL);
    workers->idle_count--;
}

bool idle_workers_has_single_caller(const struct idle_workers *workers)
{
    return workers->request_count - workers->last_caller_change > SINGLE_CALLER_REQUESTS;
}

void idle_workers_add_listener(struct idle_workers *workers)
{
    workers->listener_count++;
}

void idle_workers_remove_listener(struct idle_workers *workers)
{
    if (--workers->listener_count == 0)
        wake_workers(workers, 1);
}

void idle_workers_begin_listening(struct idle_workers *workers)
{
    if (workers->listener_count > 0 && idle_workers_has_single_caller(workers))
        sleep_until_needed(workers);
    workers->listener_count++;
}

bool idle_workers_wait(struct idle_workers *workers)
{
    uint32_t listener_count = workers->listener_count;
    do {
        if (listener_count == 1)
            return true;
    } while (!atomic_compare_exchange_weak(&workers->listener_count, &listener_count,
                                           listener_count - 1));
    sleep_until_needed(workers);
    workers->listener_count++;
    return false;
}

void idle_workers_record_request(struct idle_workers *workers, uint32_t caller, bool is_backlog)
{
    uint32_t request_count = ++workers->request_count;
    bool is_new_caller = caller && caller != workers->last_caller;
    if (is_new_caller) {
        atomic_store_explicit(&workers->last_caller, caller, memory_order_relaxed);
        atomic_store_explicit(&workers->last_caller_change, request_count, memory_order_relaxed);
    }
    bool was_last = --workers->listener_count == 0;
    if (was_last && workers->idle_count && (is_new_caller || is_backlog || !workers->monitor_count))
        wake_workers(workers, 1);
}

void idle_workers_stop(struct idle_workers *workers)
{
    workers->is_stopped = true;
    wake_workers(workers, INT_MAX);
}
