#include "fuse/workers/polling.h"

#include <sched.h>

#include "sync/futex.h"

enum {
    SLOW_YIELD_NS = 1000 * 1000,
    MIN_PAUSE_NS = 1000 * 1000,
    MAX_PAUSE_NS = 256 * 1000 * 1000,
    /* A slow yield this soon after a pause shows that the cores are still busy. */
    BACKOFF_WINDOW_NS = 2 * 1000 * 1000,
};

static void pause_polling(struct poller *poller, int64_t yielded_ns, int64_t resumed_ns)
{
    if (yielded_ns > poller->paused_until_ns + BACKOFF_WINDOW_NS)
        poller->pause_ns = MIN_PAUSE_NS;
    else if (poller->pause_ns < MAX_PAUSE_NS)
        poller->pause_ns *= 4;
    poller->paused_until_ns = resumed_ns + poller->pause_ns;
}

bool poller_check_timeout(struct poller *poller)
{
    int64_t now_ns = monotonic_ns();
    if (!poller->deadline_ns)
        poller->deadline_ns = now_ns + poller->timeout_ns;
    return now_ns >= poller->deadline_ns;
}

bool poller_wait(struct poller *poller)
{
    int64_t before_ns = monotonic_ns();
    if (!poller->deadline_ns)
        poller->deadline_ns = before_ns + poller->timeout_ns;
    if (before_ns >= poller->deadline_ns || before_ns < poller->paused_until_ns) {
        poller->deadline_ns = 0;
        return false;
    }
    sched_yield();
    int64_t after_ns = monotonic_ns();
    if (after_ns - before_ns > SLOW_YIELD_NS)
        pause_polling(poller, before_ns, after_ns);
    return true;
}
