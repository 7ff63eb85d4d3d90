#include "preload/preload.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "preload/aio/contexts.h"
#include "preload/fd/descriptions.h"
#include "preload/io/counters.h"
#include "preload/libc/raw_syscalls.h"
#include "preload/libc/symbols.h"
#include "preload/mmap/mapping.h"
#include "preload/process/process.h"
#include "preload/process/protection_key.h"
#include "preload/process/sections.h"
#include "preload/session/warm_up.h"
#include "preload/session/warning.h"
#include "seccomp/filters.h"

/* Returns whether the process may have a seccomp filter that the launcher has not tested: see
 * seccomp/filters.h. */
static bool detect_untested_filter(void)
{
    const char *tested_count = secure_getenv("PMFS_RUN_SECCOMP_FILTERS");
    int filter_count = seccomp_read_filter_count(get_next_syscall());
    return filter_count &&
           (filter_count < 0 || !tested_count || filter_count != atoi(tested_count));
}

static void start_modules(void)
{
    counters_start();
    warning_start();
    warm_up_start();
    protection_key_start();
    /* This comes first, so that the process lock is the last lock that a fork takes. */
    bool has_process_state = process_start();
    mapping_start();
    if (has_process_state && descriptions_start() && contexts_start() &&
        pthread_atfork(NULL, NULL, process_begin_generation) == 0)
        process_begin_generation();
}

/* Runs before every other constructor (-z initfirst), since those may start threads that call the
 * library. Even libc's constructor has not set `environ` yet. */
__attribute__((constructor)) static void start_library(int count __attribute__((unused)),
                                                       char **arguments __attribute__((unused)),
                                                       char **environment)
{
    int saved_errno = errno;
    if (!environ)
        environ = environment;
    symbols_start();
    if (detect_untested_filter())
        process_add_filter();
    else
        start_modules();
    errno = saved_errno;
}
