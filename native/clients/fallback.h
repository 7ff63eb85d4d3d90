/* The reasons why a client's call goes to the kernel. pmfs/run/counters.py describes each. */
#pragma once

enum fallback {
    FALLBACK_NONE,
    FALLBACK_NOT_PMFS,
    FALLBACK_NOT_OWNER,
    FALLBACK_UNSHARED_MOUNT,
    FALLBACK_OTHER_BUILD,
    FALLBACK_NO_DAEMON,
    FALLBACK_NO_RESOURCES,
    FALLBACK_SECCOMP,
    FALLBACK_ADDRESS_LIMIT,
    FALLBACK_CONFINED,
    FALLBACK_ACCESS_MODE,
    FALLBACK_SHARED,
    FALLBACK_APPEND,
    FALLBACK_LONG_WRITE,
    FALLBACK_SIZE_LIMIT,
    FALLBACK_NO_EVENTS,
    FALLBACK_PRIVILEGED,
    FALLBACK_PAGE_CACHED,
    FALLBACK_ACCESS_TIME,
    FALLBACK_GROWTH,
    FALLBACK_NO_PAGES,
    FALLBACK_BUSY,
    FALLBACK_STALE_LEASE,
    FALLBACK_IN_HANDLER,
    FALLBACK_ARGUMENTS,
    FALLBACK_FAILURE,
    FALLBACK_COUNT,
};

enum {
    /* The counters of `pmfs run --stats`: a row for each group of CPUs, and in it one 64-bit word
     * for each fallback and one for the programs that have loaded the library. */
    COUNTER_ROWS = 64,
    COUNTER_COLUMNS = 32,
    COUNTER_PROGRAMS = COUNTER_COLUMNS - 1,
};
