/* SIGSTOP or a debugger can stop a client inside an operation, while it holds a range.
 *
 * A thread that has waited in a file for more than STALL_NS abandons the file's locks, which ends
 * every wait for them and keeps clients out. Until the client has left and the locks have been
 * replaced, an operation that would have to wait fails with EBUSY, and its caller can retry later.
 * The same timeout ends the wait of a client whose daemon has died while holding a lock. */
#pragma once

#include "file/file.h"

enum {
    STALL_NS = 100 * 1000 * 1000
};

/* Watches the calling thread's waits in one file. */
struct stall_watch {
    struct watchdog watchdog;
    struct engine *engine;
    struct file *file;
    int64_t first_sleep_ns;
};

void stall_watch_check(struct watchdog *watchdog);

static inline void stall_watch_begin(struct stall_watch *watch, struct engine *engine,
                                     struct file *file)
{
    *watch = (struct stall_watch){{stall_watch_check}, engine, file, 0};
    if (engine->clients)
        futex_watchdog = &watch->watchdog;
}

static inline void stall_watch_end(const struct stall_watch *watch)
{
    if (watch->engine->clients)
        futex_watchdog = NULL;
}
