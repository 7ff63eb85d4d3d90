#include "debug/assertions.h"

#include "debug/api.h"

bool is_debug_build(void)
{
#ifdef PMFS_DEBUG
    return true;
#else
    return false;
#endif
}

#ifdef PMFS_DEBUG
#include <stdio.h>
#include <stdlib.h>

void abort_on_failed_assertion(const char *condition, const char *file, int line,
                               const char *function)
{
    /* Unlike write, dprintf and syscall, the preloaded library does not intercept this. */
    fprintf(stderr, "pmfs: %s:%d: %s: assertion failed: %s\n", file, line, function, condition);
    abort();
}
#endif
