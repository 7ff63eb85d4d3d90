/* The library opens descriptors only briefly, but other threads share the descriptor table. */
#pragma once

#include <stdbool.h>

/* Returns false if another thread could get EMFILE because of the library's descriptors. */
bool probe_spare_fds(void);

struct standard_fds {
    bool is_locked;
    unsigned occupied_mask;
};

/* Occupies each of the descriptors 0 to 2 that the program has closed, so that another thread's
 * output cannot reach a pool that is opened meanwhile. Reads and writes still fail with EBADF.
 * Signals must be deferred or blocked until the release, which preserves errno. */
struct standard_fds standard_fds_occupy(void);
void standard_fds_release(struct standard_fds fds);

#define WITH_STANDARD_FDS(call)                                                                    \
    ({                                                                                             \
        struct standard_fds standard_fds = standard_fds_occupy();                                  \
        __auto_type opening_result = call;                                                         \
        standard_fds_release(standard_fds);                                                        \
        opening_result;                                                                            \
    })
