/* Waking a sleeping core costs more than a request does, so a thread polls before it sleeps.
 *
 * The thread yields between attempts, since the caller of the request may need the same core. But
 * if other programs keep the cores busy, each yield loses a whole time slice, whereas a sleeping
 * thread would run as soon as it was woken. So a thread whose yield is slow pauses its polling,
 * with an exponential backoff. */
#pragma once

#include <poll.h>
#include <stdbool.h>
#include <stdint.h>

enum {
    POLL_NS = 50 * 1000,
    /* While Python is involved, requests are further apart. */
    RELAY_POLL_NS = 250 * 1000,
};

/* The state of one thread. All fields are initially zero. */
struct poller {
    int64_t timeout_ns;
    int64_t deadline_ns;
    int64_t pause_ns;
    int64_t paused_until_ns;
};

static inline void poller_start(struct poller *poller, int64_t timeout_ns)
{
    poller->timeout_ns = timeout_ns;
    poller->deadline_ns = 0;
}

static inline bool poll_readable(int fd)
{
    return poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, 0) > 0;
}

/* Starts the timeout if it is not running, and returns whether it has expired. */
bool poller_check_timeout(struct poller *poller);

/* Call after an attempt that found nothing. Yields and returns true, or returns false if the caller
 * should sleep. The next call then restarts the timeout. */
bool poller_wait(struct poller *poller);
